package routes

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
)

// newKeeper returns a keeper for a host with the address 2001:db8::1/64 on eth0.
func newKeeper(t *testing.T) (*keeper, *lab.Host) {
	l := labtest.New(t)
	host := labtest.Must(l.Host("host"))
	labtest.Must(l.Connect(host, "eth0", labtest.Must(l.Host("link")), "eth0", 0))
	labtest.Shell(t, host, "ip address add 2001:db8::1/64 dev eth0 nodad")
	return &keeper{kernel: host.Netlink, client: new(http.Client), log: slog.New(slog.DiscardHandler)}, host
}

func pool(prefix, host string) Pool {
	return Pool{netip.MustParsePrefix(prefix), netip.MustParseAddr(host)}
}

// shown returns a host's routes into fd00::/8 as one line.
func shown(t *testing.T, host *lab.Host) string {
	routes := labtest.Shell(t, host, "ip -6 route show table all root fd00::/8")
	return strings.Join(strings.Fields(strings.ReplaceAll(routes, "pref medium", "")), " ")
}

func TestAPoolIsRoutedLikeItsHost(t *testing.T) {
	k, host := newKeeper(t)
	config := Config{Pools: []Pool{pool("fd00:0:0:10::/60", "2001:db8:5::1")}}
	const ours = "proto 104 metric 2048"
	for _, step := range []struct{ change, want string }{
		{"true", ""},
		{"ip route add default via 2001:db8::a", "fd00:0:0:10::/60 via 2001:db8::a dev eth0 " + ours},
		{"ip route add 2001:db8:5::/48 via fe80::b dev eth0", "fd00:0:0:10::/60 via fe80::b dev eth0 " + ours},
		{"ip route replace 2001:db8:5::/48 nexthop via 2001:db8::a nexthop via 2001:db8::b weight 3",
			"fd00:0:0:10::/60 " + ours + " nexthop via 2001:db8::a dev eth0 weight 1" +
				" nexthop via 2001:db8::b dev eth0 weight 3"},
		{"ip route add 2001:db8:5::/64 dev eth0", "fd00:0:0:10::/60 via 2001:db8:5::1 dev eth0 " + ours},
		{"ip route flush proto 104 root fd00::/8", "fd00:0:0:10::/60 via 2001:db8:5::1 dev eth0 " + ours},
		{"ip route add unreachable 2001:db8:5::1", ""},
	} {
		labtest.Shell(t, host, "%s", strings.Replace(step.change, "ip route", "ip -6 route", 1))
		err := k.update(t.Context(), config)
		if got := shown(t, host); got != step.want || (err != nil) != (step.want == "") {
			t.Fatalf("after %q: the routes are %q, with the error %v; want %q", step.change, got, err, step.want)
		}
		var logged strings.Builder
		k.log = slog.New(slog.NewTextHandler(&logged, nil))
		_ = k.update(t.Context(), config) // it has the same error
		if logged.Len() > 0 {
			t.Errorf("after %q, a second update did something: %s", step.change, &logged)
		}
	}
}

func TestOtherRoutesToAPoolStay(t *testing.T) {
	k, host := newKeeper(t)
	labtest.Shell(t, host, "ip route add fd00:0:0:10::/60 via 2001:db8::9")
	before := shown(t, host)
	config := Config{Pools: []Pool{pool("fd00:0:0:10::/60", "2001:db8::2"), pool("fd00:0:0:20::/60", "2001:db8::3")}}
	if err := k.update(t.Context(), config); err != nil || strings.Count(shown(t, host), "via") != 3 {
		t.Errorf("the routes are %q, with the error %v", shown(t, host), err)
	}
	if err := k.update(t.Context(), Config{}); err != nil || shown(t, host) != before {
		t.Errorf("the routes are %q, with the error %v; want %q", shown(t, host), err, before)
	}
}

func TestPoolZeroFollowsTheChecks(t *testing.T) {
	const ready, refusing, silent = http.StatusOK, http.StatusServiceUnavailable, 0
	var status atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/healthz":
		case status.Load() == silent:
			panic(http.ErrAbortHandler)
		default:
			w.WriteHeader(int(status.Load()))
		}
	}))
	defer server.Close()
	k, host := newKeeper(t)
	config := Config{
		Announce: netip.MustParsePrefix("fd00::/60"), Checks: []string{server.URL + "/healthz", server.URL + "/readyz"},
	}
	for i, round := range []struct {
		status    int32
		announced bool
	}{
		{silent, false}, {refusing, false}, {ready, true}, {refusing, false}, {ready, true},
		{silent, true}, {silent, true}, {silent, true}, {ready, true},
		{silent, true}, {silent, true}, {silent, true}, {silent, false}, {ready, true},
	} {
		status.Store(round.status)
		err := k.update(t.Context(), config)
		routes := shown(t, host)
		if err != nil || strings.Contains(routes, "fd00::/60 dev lo table 26743") != round.announced {
			t.Fatalf("in round %d the routes are %q, with the error %v", i, routes, err)
		}
	}
}
