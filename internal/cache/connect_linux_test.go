package cache

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http/httptest"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/socket"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
)

// wiredPair is a holder of 1 KiB objects, and askers one veth away from it.
type wiredPair struct {
	t         testing.TB
	origin    string
	near, far *lab.Host
	holder    *testNode
}

func newWiredPair(t testing.TB, objects int) *wiredPair {
	l := labtest.New(t)
	p := &wiredPair{
		t: t, origin: newOrigin(t, static(content(1, 1024), forAnHour)).URL, near: labtest.Must(l.Host("near")),
		far: labtest.Must(l.Host("far")),
	}
	port := labtest.Must(l.Connect(p.near, "eth0", p.far, "eth0", 0))
	check(t, errors.Join(
		p.near.AddAddress(netip.MustParseAddr("fd00::1")), port.Route(lab.Default6), port.Peer.Route(lab.Default6),
		p.near.Sysctl("net/ipv4/tcp_fastopen", "3"), p.far.Sysctl("net/ipv4/tcp_fastopen", "3"),
	))
	p.holder = newNode(t, p.origin, Config{FastOpen: true})
	for i := range objects {
		p.holder.fetchPath(fmt.Sprint("/title/", i))
	}
	check(t, p.holder.Assign(Assignment{Site: address.DefaultSite, Node: 2, Partitions: []Partition{{}}}))
	var listener net.Listener
	check(t, p.far.Do(func() (err error) {
		listener, err = p.holder.Listen(t.Context(), Peer, "[::]:81")
		return errors.Join(err, hostnet.ServeSite(address.DefaultSite, "eth0"))
	}))
	go func() { _ = p.holder.Serve(t.Context(), listener, ServeOptions{Role: Peer}) }()
	return p
}

// asker returns a function that makes one remote hit.
func (p *wiredPair) asker(fastOpen bool, groups ...string) func(object int) {
	var dialer net.Dialer
	if fastOpen {
		dialer.Control = socket.DialFastOpen
	}
	n := newNode(p.t, p.origin,
		Config{PlacedOnly: true, Dial: func(ctx context.Context, network, addr string) (net.Conn, error) {
			return p.near.DialWith(ctx, &dialer, network, addr)
		}})
	check(p.t, n.Assign(Assignment{
		Site: address.DefaultSite, Node: 1, PeerPort: 81, Rules: address.Rules{Groups: groups},
	}))
	return func(object int) {
		w := httptest.NewRecorder()
		n.ServeHTTP(w, fromClient("127.0.0.1", fmt.Sprint("/title/", object)))
		if w.Body.Len() != 1024 || !strings.Contains(w.Header().Get("Cache-Status"), "hit") {
			p.t.Fatalf("status %d, %v", w.Code, w.Header())
		}
	}
}

func TestFastOpenNeedsNoEarlierVisit(t *testing.T) {
	p := newWiredPair(t, 5)
	ask := p.asker(true)
	for i := range 5 {
		ask(i)
	}
	var table []byte
	check(t, p.far.Do(func() (err error) {
		table, err = os.ReadFile("/proc/thread-self/net/netstat")
		return err
	}))
	lines := strings.Split(string(table), "\n")
	equal(t, "requests that came in a SYN",
		strings.Fields(lines[1])[slices.Index(strings.Fields(lines[0]), "TCPFastOpenPassive")], "5")
}

// BenchmarkPeerConnection reports the median time of a remote hit, with the three
// kinds of connection taking turns. Run it with -benchtime 1x.
func BenchmarkPeerConnection(b *testing.B) {
	const objects = 5000
	p := newWiredPair(b, objects)
	askers := map[string]func(int){"kept": p.asker(false, "/title/"), "new": p.asker(false), "fastopen": p.asker(true)}
	times := map[string][]time.Duration{}
	for i := range objects {
		for name, ask := range askers {
			start := time.Now()
			ask(i)
			times[name] = append(times[name], time.Since(start))
		}
	}
	for name, all := range times {
		slices.Sort(all)
		b.ReportMetric(float64(all[len(all)/2].Microseconds()), name+"-µs")
	}
}
