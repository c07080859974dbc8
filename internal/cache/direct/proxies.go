package direct

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/zeebo/xxh3"
)

const (
	// checkEvery is the time between two health checks of a proxy, and bounds each.
	checkEvery = time.Second
	// failuresToDown is the number of failed checks in a row after which a proxy is left out.
	failuresToDown = 2
)

// defaultPorts are those at which a cache listens for direct clients, with and without a certificate.
var defaultPorts = []uint16{443, 80}

// Proxies are the cache nodes that DNS names to clients without IPv6. Set the
// exported fields before the first use. It is safe for concurrent use.
type Proxies struct {
	// Addresses are the nodes' own, in IPv4.
	Addresses []netip.Addr
	// Near gives the proxies for the clients or resolvers in a prefix, nearest first.
	Near map[netip.Prefix][]netip.Addr
	// Port is where a healthy proxy accepts connections. With 0, either of the default ports will do.
	Port uint16
	// ReadyPort, if set, is where a healthy proxy also passes /readyz. A drained one still accepts connections.
	ReadyPort uint16

	down sync.Map // netip.Addr, while its checks fail
}

// AddNear reads a setting such as "198.51.100.0/24=192.0.2.10,192.0.2.11".
func (p *Proxies) AddNear(setting string) error {
	network, list, _ := strings.Cut(setting, "=")
	prefix, err := netip.ParsePrefix(strings.TrimSpace(network))
	if err != nil || strings.TrimSpace(list) == "" {
		return fmt.Errorf("%q is not a prefix and its proxies; write it like 198.51.100.0/24=192.0.2.10", setting)
	}
	if p.Near == nil {
		p.Near = map[netip.Prefix][]netip.Addr{}
	}
	for text := range strings.SplitSeq(list, ",") {
		proxy, err := netip.ParseAddr(strings.TrimSpace(text))
		if err != nil {
			return fmt.Errorf("%q in %q is not an address; write it like 192.0.2.10", text, setting)
		}
		p.Near[prefix.Masked()] = append(p.Near[prefix.Masked()], proxy)
		if !slices.Contains(p.Addresses, proxy) {
			p.Addresses = append(p.Addresses, proxy)
		}
	}
	return nil
}

func (p *Proxies) validate() error {
	for _, proxy := range p.Addresses {
		if !proxy.Is4() {
			return fmt.Errorf("proxy %s is not an IPv4 address; IPv6 clients need no proxy", proxy)
		}
	}
	return nil
}

func (p *Proxies) isDown(proxy netip.Addr) bool {
	_, down := p.down.Load(proxy)
	return down
}

// choose returns the proxies for a content name and a client: the nearest healthy one, alone,
// since resolvers reorder answers. For a client of no known prefix it returns all the healthy
// ones, in an order that follows from the name, so that a title's viewers meet at one node.
// If none is healthy, the checks are likelier to be at fault than every node, and all count.
func (p *Proxies) choose(name string, client netip.Addr) []netip.Addr {
	healthy := slices.DeleteFunc(slices.Clone(p.Addresses), p.isDown)
	if len(healthy) == 0 {
		healthy = slices.Clone(p.Addresses)
	}
	for bits := client.BitLen(); bits >= 0 && len(p.Near) > 0; bits-- {
		prefix, _ := client.Prefix(bits) // the length is within the address
		for _, proxy := range p.Near[prefix] {
			if slices.Contains(healthy, proxy) {
				return []netip.Addr{proxy}
			}
		}
	}
	seed := xxh3.HashString(canonical(name))
	slices.SortFunc(healthy, func(a, b netip.Addr) int {
		return cmp.Compare(xxh3.HashSeed(a.AsSlice(), seed), xxh3.HashSeed(b.AsSlice(), seed))
	})
	return healthy
}

// scope returns how many leading bits of a client's address decide its answer (RFC 7871):
// enough to lie within each prefix that has the client, and clear of every other.
func (p *Proxies) scope(client netip.Addr) (bits int) {
	for prefix := range p.Near {
		for bits < prefix.Bits() && netip.PrefixFrom(client, bits).Overlaps(prefix) {
			bits++
		}
	}
	return bits
}

// Check connects to each proxy once a second until ctx ends, and leaves those that refuse out of the answers.
func (p *Proxies) Check(ctx context.Context, logger *slog.Logger) {
	var checks sync.WaitGroup
	for _, proxy := range p.Addresses {
		checks.Go(func() { p.watch(ctx, proxy, logger) })
	}
	checks.Wait()
}

func (p *Proxies) watch(ctx context.Context, proxy netip.Addr, logger *slog.Logger) {
	ticks := time.Tick(checkEvery)
	for failures := 0; ; {
		err := p.connect(ctx, proxy)
		if err == nil && p.ReadyPort != 0 {
			err = askReady(ctx, netip.AddrPortFrom(proxy, p.ReadyPort))
		}
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			failures = 0
		} else {
			failures++
		}
		switch {
		case failures == 0 && p.isDown(proxy):
			p.down.Delete(proxy)
			logger.Info("a proxy is back in the answers", "proxy", proxy)
		case failures == failuresToDown:
			p.down.Store(proxy, true)
			logger.Warn("a proxy fails its checks, and is left out of the answers", "proxy", proxy, "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}

// readyTransport uses no proxy of the environment.
var readyTransport = &http.Transport{DisableKeepAlives: true}

// askReady returns the reason that a proxy gives for not being ready.
func askReady(ctx context.Context, addr netip.AddrPort) error {
	const maxReason = 200
	ctx, cancel := context.WithTimeout(ctx, checkEvery)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr.String()+"/readyz", nil)
	if err != nil {
		return err
	}
	response, err := readyTransport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return nil
	}
	reason, _ := io.ReadAll(io.LimitReader(response.Body, maxReason)) // the status is reason enough
	return fmt.Errorf("/readyz answers %d: %s", response.StatusCode, strings.TrimSpace(string(reason)))
}

func (p *Proxies) connect(ctx context.Context, proxy netip.Addr) (err error) {
	ports := defaultPorts
	if p.Port != 0 {
		ports = []uint16{p.Port}
	}
	dialer := net.Dialer{Timeout: checkEvery / time.Duration(len(ports))}
	for _, port := range ports {
		var conn net.Conn
		conn, err = dialer.DialContext(ctx, "tcp", netip.AddrPortFrom(proxy, port).String())
		if err == nil {
			return conn.Close()
		}
	}
	return err
}
