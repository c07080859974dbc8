//go:build linux

package testbed

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"huecache/internal/inputs/topology"
	"huecache/internal/measure/rig"
	"huecache/internal/testenv"
)

func TestStockCachesCooperate(t *testing.T) {
	f := runCleanly(t, "stock-cache", "nginx").Figures
	if f["nginx_local_hits"] == 0 || f["nginx_remote_hits"] == 0 ||
		f["origin_requests_under_plan"] >= f["origin_requests_before_plan"] {
		t.Errorf("got %v", f)
	}
}

func TestNginxExampleSharesOnlyWhatItMay(t *testing.T) {
	testenv.Root(t)
	testenv.Program(t, "nginx")
	c := &Config{Topology: &topology.Topology{
		Nodes: []topology.Node{{Name: "a"}, {Name: "b"}}, Links: []topology.Link{{A: 0, B: 1, DelayMS: 1}},
	}}
	if err := c.setDefaults(); err != nil {
		t.Fatal(err)
	}
	var reached atomic.Int64
	n := orFail(newNetwork(t.Context(), c, setup{capacity: 1 << 20, origin: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			reached.Add(1)
			if r.Method == http.MethodPost {
				w.WriteHeader(http.StatusBadGateway)
				return
			}
			next.ServeHTTP(w, r)
		})
	}}))(t)
	defer n.close()
	orFail(n.startMixedCaches(t.Context()))(t)
	o := rig.NewObject("a", 100)
	if err := n.place(t.Context(), map[rig.Object][]*node{o: {n.nodes[1]}}); err != nil {
		t.Fatal(err)
	}
	for _, step := range []struct {
		about, method, url, field string
		status, originRequests    int
	}{
		{"a miss", "GET", "http://[::1]:8080", "", 200, 1},
		{"a remote hit", "GET", "http://[::1]:8080", "", 200, 0},
		{"a node's field from a client is dropped", "GET", "http://[::1]:8080", "Huecache-Origin", 200, 0},
		{"credentials pass the caches", "GET", "http://[::1]:8080", "Authorization", 200, 1},
		{"their answer was not stored", "GET", "http://[::1]:8080", "Authorization", 200, 1},
		{"a failed POST is not repeated", "POST", "http://[::1]:8080", "", 502, 1},
		{"another origin's name is refused", "GET", "http://[::1]:8081", "", 421, 0},
	} {
		request := orFail(http.NewRequestWithContext(t.Context(), step.method, step.url+o.Path,
			strings.NewReader("")))(t)
		if step.field != "" {
			request.Header.Set(step.field, "x")
		}
		reached.Store(0)
		response := orFail(n.nodes[0].client.HTTP.Do(request))(t)
		if err := o.Check(response.Body); response.StatusCode != step.status ||
			reached.Load() != int64(step.originRequests) || step.status == 200 && err != nil {
			t.Errorf("%s: status %d after %d origin requests, body: %v", step.about, response.StatusCode,
				reached.Load(), err)
		}
		response.Body.Close()
	}
}
