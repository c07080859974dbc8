package observe

import (
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"huecache/internal/protocol/nodeinfo"
)

// This file counts traffic by host and by rule. A request adds to one of several small buffers,
// chosen at random, so that requests for one busy host do not wait for each other. The buffers are
// merged into the tables of ranking.go when somebody reads them, or when they grow.

const (
	bufferCount = 16
	// A buffer with mergeAt accounts starts a merge. Should it reach maxAccounts before that
	// merge has run, further hosts count as nodeinfo.Other.
	mergeAt     = 256
	maxAccounts = 4096
	// maxHostLength is that of a DNS name with a port.
	maxHostLength = 253 + len(":65535")
)

// Account says under which host and rule traffic counts. Either may be empty.
type Account struct{ Host, Rule string }

// Delivery is body bytes that were sent to a client.
type Delivery struct {
	Account
	Source Source
	Bytes  int64
	// Uncached is a uncached.Reason, or "" if the response came from a store or went into one.
	Uncached string
}

// sources gives each Source its place in arrays.
var sources = [...]Source{Local, Remote, Parent, Origin, Failed}

func (s Source) index() int {
	if i := slices.Index(sources[:], s); i >= 0 {
		return i
	}
	return len(sources) - 1 // a request that got no answer has failed
}

// counts is the traffic of one account, host or rule.
type counts struct {
	nodeinfo.Volume
	bySource [len(sources)]int64 // requests
	// served says that some of the traffic was more than the node's own error pages.
	served bool
}

func (c *counts) add(more *counts) {
	c.Add(more.Volume)
	for i, requests := range more.bySource {
		c.bySource[i] += requests
	}
}

func (c *counts) addDelivery(d *Delivery) {
	c.ClientBytes += d.Bytes
	c.served = c.served || d.Source != Failed && d.Source != ""
	if d.Uncached != "" && d.Bytes > 0 {
		c.AddUncached(d.Uncached, d.Bytes)
	}
}

// buffer holds what has been counted since the last merge.
type buffer struct {
	mu        sync.Mutex
	accounts  map[Account]*counts
	responses responseCounts
}

// trafficCounter is a Meter's counts by host, rule, status and time to first byte.
type trafficCounter struct {
	buffers [bufferCount]buffer

	// No request takes mu, which guards the merged counts.
	mu           sync.Mutex
	hosts, rules ranking
	responses    responseCounts
}

// lockCounts returns a locked buffer, and an account's counts in it.
func (m *Meter) lockCounts(account Account) (*buffer, *counts) {
	b := &m.traffic.buffers[rand.N(bufferCount)]
	b.mu.Lock()
	if c := b.accounts[account]; c != nil {
		return b, c
	}
	if len(b.accounts) >= maxAccounts || len(account.Host) > maxHostLength {
		account.Host = ""
		if c := b.accounts[account]; c != nil {
			return b, c
		}
	}
	if b.accounts == nil {
		b.accounts = map[Account]*counts{}
	}
	account.Host = strings.Clone(account.Host) // it may be part of a long URL
	c := new(counts)
	b.accounts[account] = c
	if len(b.accounts) == mergeAt {
		go m.readTraffic(func(*trafficCounter) {})
	}
	return b, c
}

// CountResponse counts a client's request once it has ended. last has the bytes that CountDelivery
// has not had. firstByte is the time until the response began, or negative if none did.
func (m *Meter) CountResponse(last Delivery, status int, firstByte time.Duration) {
	source := last.Source.index()
	b, c := m.lockCounts(last.Account)
	c.addDelivery(&last)
	c.Requests++
	c.bySource[source]++
	if last.Source == Local || last.Source == Remote || last.Source == Parent {
		c.Hits++
	}
	b.responses.count(source, status, firstByte)
	b.mu.Unlock()
}

// CountDelivery counts a part of a long response.
func (m *Meter) CountDelivery(part Delivery) {
	b, c := m.lockCounts(part.Account)
	c.addDelivery(&part)
	b.mu.Unlock()
}

// CountOriginBytes counts body bytes that an origin has sent.
func (m *Meter) CountOriginBytes(account Account, bytes int64) {
	m.OriginBytes.Add(bytes)
	b, c := m.lockCounts(account)
	c.OriginBytes += bytes
	c.served = true
	b.mu.Unlock()
}

// readTraffic merges the buffers, and calls read with the merged counts locked.
func (m *Meter) readTraffic(read func(*trafficCounter)) {
	t := &m.traffic
	t.mu.Lock()
	defer t.mu.Unlock()
	hosts, rules := map[string]*counts{}, map[string]*counts{}
	for i := range t.buffers {
		b := &t.buffers[i]
		b.mu.Lock()
		accounts := b.accounts
		b.accounts = nil
		b.responses.moveTo(&t.responses)
		b.mu.Unlock()
		for account, c := range accounts {
			addNamed(hosts, account.Host, nodeinfo.Other, c)
			addNamed(rules, account.Rule, nodeinfo.NoRule, c)
		}
	}
	for _, c := range rules {
		c.served = true // no client can invent a rule
	}
	now := time.Now()
	m.reached.of(CountedHosts).Add(t.hosts.merge(hosts, maxHosts, now))
	m.reached.of(CountedRules).Add(t.rules.merge(rules, maxRules, now))
	read(t)
}

// addNamed adds c to the sum of a name, or to that of unnamed if the name is empty.
func addNamed(sums map[string]*counts, name, unnamed string, c *counts) {
	name = strings.ToValidUTF8(name, "?") // as Prometheus demands of a label
	if name == "" {
		name = unnamed
	}
	if sums[name] == nil {
		sums[name] = new(counts)
	}
	sums[name].add(c)
	sums[name].served = sums[name].served || c.served
}

// Traffic returns the counts by host and by rule.
func (m *Meter) Traffic() (traffic nodeinfo.Traffic) {
	m.readTraffic(func(t *trafficCounter) {
		traffic = nodeinfo.Traffic{Hosts: t.hosts.volumes(), Rules: t.rules.volumes()}
	})
	return traffic
}
