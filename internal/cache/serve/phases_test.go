package serve

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"

	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/target"
	"huecache/internal/protocol/nodeinfo"
)

// These requests end before the store or the fetcher, which the handler lacks.
func TestEarlyPhasesRefuse(t *testing.T) {
	members, err := peers.NewMembership(nodeinfo.Assignment{Name: "edge"})
	resolver, err2 := target.NewResolver(target.Config{Origins: []target.Origin{{URL: "http://origin.test"}}})
	service := nodeinfo.Service{Clients: nodeinfo.NewPrefixSet(netip.MustParsePrefix("10.0.0.0/8"))}
	if err := errors.Join(err, err2, members.Assign(nodeinfo.Assignment{Service: service})); err != nil {
		t.Fatal(err)
	}
	h := &Handler{
		Network: members.Current, Resolver: resolver, Meter: observe.NewMeter(t.Context(), nil), Instance: "self",
	}
	cases := []struct {
		client, method, url, loop string
		status                    int
	}{
		{"192.0.2.1:1", "GET", "/", "self", http.StatusForbidden},
		{"10.0.0.1:1", "PURGE", "/", "self", http.StatusForbidden},
		{"10.0.0.1:1", "GET", "http://other.test/", "a, self", http.StatusLoopDetected},
		{"10.0.0.1:1", "GET", "http://other.test/", "a", http.StatusForbidden},
		{"10.0.0.1:1", "CONNECT", "/", "a", http.StatusNotImplemented},
	}
	for _, c := range cases {
		r, w := httptest.NewRequest(c.method, c.url, nil), httptest.NewRecorder()
		r.RemoteAddr, r.Header[loopField] = c.client, []string{c.loop}
		h.For(Client).ServeHTTP(w, r)
		if w.Code != c.status {
			t.Errorf("%+v: got %d", c, w.Code)
		}
	}
	if got := h.Meter.Stats().Errors; got != int64(len(cases)) {
		t.Errorf("%d errors were counted", got)
	}
}
