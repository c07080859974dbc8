// Package stock makes a node of a cache that is another program, such as nginx.
// It reads demand from the cache's access log, probes its health, and tells it
// each request's content address.
package stock

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/policy"
	"huecache/internal/cache/target"
	"huecache/internal/inputs/logformat"
	"huecache/internal/protocol/nodeinfo"
)

const (
	pollEvery    = 200 * time.Millisecond
	probeTimeout = 2 * time.Second
	// statusField starts the optional last field of a log line, which holds the
	// Cache-Status of the cache that answered.
	statusField = ` cache="`
)

// Config describes the cache.
type Config struct {
	// Name is the one that the cache puts into Cache-Status.
	Name string
	// Logs has one entry for each origin.
	Logs []Log
	// Capacity is the size that plans may fill, in bytes.
	Capacity int64
	// Probe is a URL that answers with a status below 500 while the cache works.
	Probe string
	// Join, if set, prepares the host for a site prefix, each time that changes.
	Join   func(address.Site) error
	Dial   func(ctx context.Context, network, addr string) (net.Conn, error)
	Logger *slog.Logger
}

// Log is the access log, in the combined format, of the clients of one origin.
type Log struct {
	// Origin is a scheme and an authority, such as https://origin.example.
	Origin, Path string
}

// Node speaks for the cache to an agent.
type Node struct {
	members *peers.Membership
	demand  policy.DemandTable
	config  Config
	sources []*source
	client  *http.Client

	mu      sync.Mutex
	stats   nodeinfo.Stats
	skipped int64
	health  error
	site    address.Site
}

type source struct {
	*follower
	origin string
	parser logformat.CombinedParser
	failed bool // the last poll did, and has been logged
	warned bool // of a line that is not understood
}

// New opens the logs, which Run closes.
func New(config Config) (*Node, error) {
	if _, err := address.Normalize(config.Probe); err != nil || !strings.HasPrefix(config.Probe, "http") {
		return nil, fmt.Errorf("the health probe %q is not a URL; write it like http://127.0.0.1:8081/healthz",
			config.Probe)
	}
	members, err := peers.NewMembership(nodeinfo.Assignment{Name: cmp.Or(config.Name, "huecache")})
	if err != nil {
		return nil, err
	}
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	n := &Node{members: members, config: config, health: errors.New("the cache has not been probed yet")}
	n.stats.Capacity = config.Capacity
	n.client = &http.Client{
		Transport: &http.Transport{DialContext: config.Dial}, Timeout: probeTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	for _, log := range config.Logs {
		if err := n.open(log); err != nil {
			n.close()
			return nil, err
		}
	}
	return n, nil
}

func (n *Node) open(log Log) error {
	if origins, err := target.ParseOrigins(log.Origin); err != nil || origins[0].Host != "" {
		return cmp.Or(err, fmt.Errorf("origin %q is not a URL; write it like https://origin.example", log.Origin))
	}
	f, err := follow(log.Path)
	if err != nil {
		return err
	}
	if f.files == nil {
		n.config.Logger.Warn("the access log does not exist yet; waiting for it", "file", log.Path)
	}
	n.sources = append(n.sources, &source{follower: f, origin: strings.TrimRight(log.Origin, "/")})
	return nil
}

// Assign replaces what the node knows of its network.
func (n *Node) Assign(a nodeinfo.Assignment) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.config.Join != nil && a.Site != n.site && a.Site != (address.Site{}) {
		if err := n.config.Join(a.Site); err != nil {
			return err
		}
		n.site = a.Site
	}
	return n.members.Assign(a)
}

// DrainDemand returns what has been logged since the last call.
func (n *Node) DrainDemand() []nodeinfo.Demand { return n.demand.Drain() }

func (n *Node) close() {
	n.client.CloseIdleConnections()
	for _, s := range n.sources {
		s.close()
	}
}

// Run follows the logs and probes the cache until ctx ends.
func (n *Node) Run(ctx context.Context) {
	defer n.close()
	var both sync.WaitGroup
	for _, work := range []func(context.Context){n.probe, n.read} {
		both.Go(func() {
			for ticker := time.NewTicker(pollEvery); ctx.Err() == nil; {
				work(ctx)
				select {
				case <-ticker.C:
				case <-ctx.Done():
				}
			}
		})
	}
	both.Wait()
}

func (n *Node) read(context.Context) {
	for _, s := range n.sources {
		err := s.poll(time.Now(), func(line []byte) { n.count(s, line) })
		if err != nil && !s.failed {
			n.config.Logger.Warn("cannot read the access log; trying again", "file", s.path, "error", err)
		}
		s.failed = err != nil
	}
}

func (n *Node) count(s *source, line []byte) {
	url, size, counts, err := s.parser.Parse(line)
	if err == nil && counts {
		url, err = address.Normalize(s.origin + pathOf(url))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if err != nil {
		n.skipped++
		if !s.warned {
			n.config.Logger.Warn("skipping lines that are not in the combined format", "file", s.path, "error", err,
				"first", fmt.Sprintf("%.200s", line))
		}
		s.warned = true
		return
	}
	if !counts {
		return
	}
	n.demand.Add(policy.Content{Name: n.members.Current().NameOf(url), URL: url, Key: url, Size: size}, address.AnyNode)
	n.stats.Requests++
	n.stats.ClientBytes += size
	switch server, hit := answeredBy(line); {
	case !hit:
		n.stats.OriginFetches++
	case server == n.config.Name:
		n.stats.LocalHits++
	default:
		n.stats.RemoteHits++
	}
}

// pathOf drops the scheme and host of a request line in absolute form.
func pathOf(url string) string {
	if strings.HasPrefix(url, "/") {
		return url
	}
	_, rest, _ := strings.Cut(url, "://")
	_, path, _ := strings.Cut(rest, "/")
	return "/" + path
}

// answeredBy reads the last member of a logged Cache-Status. nginx escapes the
// quotes in what clients send, so they cannot forge the field.
func answeredBy(line []byte) (server string, hit bool) {
	at := bytes.LastIndex(line, []byte(`"`+statusField))
	if at < 0 {
		return "", false
	}
	status := strings.TrimRight(string(line[at+1+len(statusField):]), "\"\r\n")
	server, parameters, _ := strings.Cut(status[strings.LastIndexByte(status, ',')+1:], ";")
	return strings.TrimSpace(server), strings.HasPrefix(strings.TrimSpace(parameters), "hit")
}

func (n *Node) probe(ctx context.Context) {
	request, err := http.NewRequestWithContext(ctx, http.MethodHead, n.config.Probe, nil)
	var response *http.Response
	if err == nil {
		response, err = n.client.Do(request)
	}
	if err == nil {
		response.Body.Close()
		if response.StatusCode >= http.StatusInternalServerError {
			err = fmt.Errorf("%s answers %s", n.config.Probe, response.Status)
		}
	}
	if ctx.Err() != nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if (err == nil) != (n.health == nil) {
		n.config.Logger.Info("the cache's health has changed", "healthy", err == nil, "error", err)
	}
	n.health = err
}

// Health is the result of the last probe.
func (n *Node) Health() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.health
}

// Stats counts the logged GETs that were answered with 200 or 206. One whose line
// has no cache field counts as an origin fetch.
func (n *Node) Stats() nodeinfo.Stats {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.stats
}

// Skipped counts the lines that were not understood.
func (n *Node) Skipped() int64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.skipped
}

// ServeHTTP answers nginx's auth_request for the origin URL in Huecache-Url. It
// always allows the request, and names in Huecache-Peer the address and port to
// ask unless the node's own cache should answer.
func (n *Node) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if url, err := address.Normalize(r.Header.Get("Huecache-Url")); err == nil {
		network := n.members.Current()
		if name := network.NameOf(url); network.Cooperates() && !network.Keeps(name) {
			_, query, _ := strings.Cut(r.Header.Get("Huecache-Url"), "?")
			if peer, ok := network.ContentAddress(name, network.TagIn(query)); ok {
				w.Header().Set("Huecache-Peer", peer)
			}
		}
	}
	w.WriteHeader(http.StatusNoContent)
}
