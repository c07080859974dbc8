package health

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/protocol/nodeinfo"
)

// These tests run on synctest's clock, and their transports open no connection.

const peerTimeout = 2 * time.Second

func connectedPeer() *Peer {
	p := newPeer(peerTimeout)
	p.Reached(peers.Native, true, time.Millisecond)
	p.Started()
	return p
}

func TestASilentPeerIsLateThenBrokenThenGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := connectedPeer()
		time.Sleep(ProbeEvery + 1)
		if action := p.Check(); action != Probe {
			t.Fatalf("a quiet peer needs action %d", action)
		}
		asked := time.Now()
		p.Asked(asked)
		for _, step := range []struct {
			after           time.Duration
			late, reachable bool
			action          Action
		}{
			{minReplyTimeout - 1, false, true, Wait},
			{minReplyTimeout, true, true, Wait},
			{minReplyTimeout + lostAfter + 1, true, false, Wait},
			{peerTimeout + 1, true, false, Close},
		} {
			time.Sleep(time.Until(asked.Add(step.after)))
			if p.Late() != step.late || p.Reachable() != step.reachable || p.Check() != step.action {
				t.Errorf("after %v: late %t, reachable %t, action %d", step.after, p.Late(), p.Reachable(), p.Check())
			}
		}
	})
}

func TestAFarPeerGetsLongerDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const roundTrip = 400 * time.Millisecond
		p := connectedPeer()
		for range 50 {
			p.Asked(time.Now())
			time.Sleep(roundTrip)
			p.Replied()
		}
		if allowed := time.Until(p.Asked(time.Now())); allowed < roundTrip || allowed > 2*roundTrip {
			t.Errorf("a reply may take %v", allowed)
		}
	})
}

func TestFailuresCountOnlyOnceAPeerHasHadTimeToStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPeer(peerTimeout)
		for _, when := range []string{"new", "announced again"} {
			p.Failed(errors.New("refused"))
			if !p.Reachable() || p.ConnectionWait() != startingFor {
				t.Errorf("%s: reachable %t, with a wait of %v", when, p.Reachable(), p.ConnectionWait())
			}
			time.Sleep(startingFor)
			if p.Reachable() || p.ConnectionWait() != 0 {
				t.Errorf("%s, later: reachable %t, with a wait of %v", when, p.Reachable(), p.ConnectionWait())
			}
			p.Expect()
		}
	})
}

// fakeNetwork answers requests after a delay, and passes or fails all trials.
type fakeNetwork struct {
	delay  time.Duration
	cut    atomic.Bool
	trials atomic.Int64
}

var errCut = errors.New("the path is cut")

func (n *fakeNetwork) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Header[peers.TrialField] != nil {
		n.trials.Add(1)
	} else {
		time.Sleep(n.delay)
	}
	if n.cut.Load() {
		return nil, errCut
	}
	return &http.Response{Body: http.NoBody}, nil
}

func (n *fakeNetwork) dial(context.Context, string, string) (net.Conn, error) {
	n.trials.Add(1)
	if n.cut.Load() {
		return nil, errCut
	}
	conn, _ := net.Pipe()
	return conn, nil
}

const peerAddress = "127.0.0.2:81"

func newTestMonitor(t *testing.T, n *fakeNetwork) *Monitor {
	members, _ := peers.NewMembership(nodeinfo.Assignment{Name: "n1"})
	if err := members.Assign(nodeinfo.Assignment{
		Site: address.DefaultSite, Node: 1, Peers: []address.Node{1, 2},
		Members: []nodeinfo.Member{{Node: 1}, {Node: 2, OffSite: true, Address: netip.MustParseAddrPort(peerAddress)}},
	}); err != nil {
		t.Fatal(err)
	}
	return NewMonitor(Config{
		Running: t.Context(), Network: members.Current, Meter: observe.NewMeter(t.Context(), nil),
		PeerTimeout: peerTimeout, ToPeer: n, ToOrigin: n, DialOrigin: n.dial,
	})
}

func request(via http.RoundTripper, host string) {
	response, err := via.RoundTrip(&http.Request{URL: &url.URL{Scheme: "http", Host: host}})
	if err == nil {
		response.Body.Close()
	}
	synctest.Wait()
}

func TestASlowOriginIsNotTakenForALostOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := &fakeNetwork{delay: 10 * time.Second}
		m, origins := newTestMonitor(t, n), []string{"http://origin.test"}
		request(m.ToOrigin(), "origin.test")
		if lost := m.Unreachable(origins); lost != nil || n.trials.Load() == 0 {
			t.Errorf("%v are unreachable after %d trials", lost, n.trials.Load())
		}

		n.cut.Store(true)
		request(m.ToOrigin(), "origin.test")
		request(m.ToOrigin(), "intercepted.test")
		if lost := m.Unreachable(origins); !slices.Equal(lost, []string{"origin.test:80"}) {
			t.Errorf("%v are unreachable", lost)
		}

		n.cut.Store(false)
		time.Sleep(2 * recheckEvery)
		if lost := m.Unreachable(origins); lost != nil {
			t.Errorf("%v are still unreachable", lost)
		}
	})
}

func TestAPeerThatAnswersOnlyProbesIsAvoided(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := new(fakeNetwork)
		m := newTestMonitor(t, n)
		p := m.Add(2)
		p.Reached(peers.Native, false, time.Millisecond)
		p.Started()
		w := m.config.Network()
		if !m.WorthAsking(2) || !m.Usable(w, peerAddress) {
			t.Fatal("a peer without trouble is avoided")
		}
		n.cut.Store(true)
		request(m.ToPeer(), peerAddress)
		paths := m.Paths()
		if m.WorthAsking(2) || m.Usable(w, peerAddress) || !strings.Contains(paths[0].Problem, "answers probes") {
			t.Errorf("the peer is not avoided, and its path is %+v", paths[0])
		}
	})
}

func TestServersBeyondTheLimitOfTrialsAreCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := new(fakeNetwork)
		n.cut.Store(true)
		m := newTestMonitor(t, n)
		for i := range maxTrials + 3 {
			request(m.ToOrigin(), fmt.Sprint("server", i, ".test"))
		}
		if beyond := m.config.Meter.TimesReached(observe.Trials); beyond != 3 || n.trials.Load() != maxTrials {
			t.Errorf("%d trials, and %d beyond the limit", n.trials.Load(), beyond)
		}
	})
}
