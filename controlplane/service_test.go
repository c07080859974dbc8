package controlplane

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"huecache/cache"
)

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// answers reports whether a node gives a client the body of a URL.
func (r *ruledRig) answers(id int, client, url string) bool {
	q, w := httptest.NewRequest(http.MethodGet, url, nil), httptest.NewRecorder()
	q.RemoteAddr = client + ":1"
	r.nodes[id].ServeHTTP(w, q)
	return w.Code == http.StatusOK && "http://"+w.Body.String() == url
}

func (r *ruledRig) expectReadiness(id int, want string) {
	r.Helper()
	r.until(nodeName(id)+" is "+want, func() bool {
		err := r.nodes[id].Ready()
		return err == nil && want == "ready" || err != nil && strings.Contains(err.Error(), want)
	})
}

func (r *ruledRig) expectProblem(want string) {
	r.Helper()
	r.until("the status says that "+want, func() bool {
		s := r.Status()
		return !s.Healthy && slices.ContainsFunc(s.Problems(), func(p string) bool { return strings.Contains(p, want) })
	})
}

func TestCachesTakeOriginsAndSubscribersFromTheController(t *testing.T) {
	t.Parallel()
	const subscriber, behindNode, private, stranger = "192.0.2.1", "198.51.100.1", "10.0.0.1", "203.0.113.1"
	r := newRuledRig(t, 2)
	r.startNode(1, cache.Config{})
	r.startNode(2, cache.Config{Origins: []string{"http://own.test"}, Clients: prefixes(stranger + "/32")})
	r.expectReadiness(1, "no assignment")
	if r.answers(1, "127.0.0.1", "http://a.test/x") {
		t.Error("a cache that was never told fetches what a client names")
	}

	r.config.Origins, r.config.Subscribers = []string{"http://a.test"}, prefixes("192.0.2.0/24")
	r.config.Nodes[1].Subscribers = prefixes("198.51.100.0/24")
	r.startController()
	r.wait()
	r.expectReadiness(1, "ready")
	for _, c := range []struct {
		node        int
		client, url string
		served      bool
	}{
		{1, subscriber, "http://a.test/x", true},
		{1, behindNode, "http://a.test/x", true},
		{1, "127.0.0.1", "http://a.test/x", true},
		{1, private, "http://a.test/x", false},
		{1, stranger, "http://a.test/x", false},
		{1, subscriber, "http://b.test/x", false},
		// A flag replaces the controller's setting.
		{2, stranger, "http://own.test/x", true},
		{2, stranger, "http://a.test/x", false},
		{2, subscriber, "http://own.test/x", false},
	} {
		if r.answers(c.node, c.client, c.url) != c.served {
			t.Errorf("node %d serves %s to %s: %t", c.node, c.url, c.client, !c.served)
		}
	}

	r.config.Origins, r.config.Subscribers = []string{"http://b.test"}, nil
	r.must(r.Reload(r.config))
	r.wait()
	expectReloaded := func() {
		t.Helper()
		if !r.answers(1, private, "http://b.test/x") || !r.answers(1, behindNode, "http://b.test/x") ||
			r.answers(1, subscriber, "http://b.test/x") || r.answers(1, private, "http://a.test/x") {
			t.Error("the reloaded settings are not in force")
		}
	}
	expectReloaded()

	r.stop()
	r.stops[1]()
	r.startNode(1, cache.Config{})
	r.expectReadiness(1, "ready")
	expectReloaded()

	// A controller without state leaves a cache its last plan, but not its last origins.
	r.config.Origins = []string{"http://c.test"}
	r.startController()
	r.until("the new origin is served", func() bool { return r.answers(1, private, "http://c.test/x") })
}

func TestOnlyItsOwnStateMakesACacheUnready(t *testing.T) {
	t.Parallel()
	r := newRuledRig(t, 2)
	r.config.Nodes[0].Drain = true
	r.startController()
	r.startNode(1, cache.Config{})
	r.startNode(2, cache.Config{})
	r.expectReadiness(1, "drained")
	// These caches reach no peer and have no origin, as would be so at every node.
	r.expectProblem("The cache of n2: it has no origin")
	r.expectReadiness(2, "ready")

	r.stop()
	r.stops[1]()
	r.expectReadiness(1, "stopping")
	r.startNode(1, cache.Config{})
	r.expectReadiness(1, "drained")
	r.expectReadiness(2, "ready")

	r.config.Nodes[0].Drain = false
	r.startController()
	r.expectReadiness(1, "ready")
	r.wait()
	r.config.Nodes = r.config.Nodes[:1]
	r.must(r.Reload(r.config))
	r.expectReadiness(2, "drained")
}

func TestOnlyACacheThatGetsFlowsMustListenForThem(t *testing.T) {
	t.Parallel()
	r := newRuledRig(t, 3)
	r.config.Intercept.Servers = prefixes("198.51.100.0/24")
	r.config.Nodes[0].Subscribers = prefixes("192.0.2.0/24")
	r.config.Nodes[1].Subscribers = prefixes("2001:db8:100::/48") // no server has its family
	r.startController()
	for id := 1; id <= 3; id++ {
		r.startNode(id, cache.Config{})
	}
	r.wait()
	r.expectProblem("The cache of n1: its intercepted flows fail")
	for _, problem := range r.Status().Problems() {
		if strings.Contains(problem, "intercept") && !strings.Contains(problem, "n1") {
			t.Error(problem)
		}
	}
}

func TestTheControllerCannotMakeAnOpenProxy(t *testing.T) {
	t.Parallel()
	r := newRuledRig(t, 1)
	r.config.Origins, r.config.Subscribers = []string{"http://a.test"}, prefixes("0.0.0.0/1", "128.0.0.0/1")
	r.startController()
	r.startNode(1, cache.Config{PassUnlisted: true})
	r.expectProblem("open proxy")
	if r.answers(1, "203.0.113.1", "http://a.test/x") || !r.answers(1, "10.0.0.1", "http://a.test/x") {
		t.Error("the cache does not keep its earlier clients")
	}
}

func TestADirectListenerFollowsTheControllersZoneAndOrigins(t *testing.T) {
	t.Parallel()
	r := newRuledRig(t, 1)
	var direct http.Handler
	config := cache.Config{DirectListen: "127.0.0.1:0"}
	config.Hooks.WrapDirect = func(h http.Handler) http.Handler {
		direct = h
		return h
	}
	r.config.Origins = []string{"http://a.test"}
	r.startController()
	r.startNode(1, config)
	r.expectProblem("has no zone")
	get := func(host string) *httptest.ResponseRecorder {
		q, w := httptest.NewRequest(http.MethodGet, "/x", nil), httptest.NewRecorder()
		q.Host, q.RemoteAddr = host, "127.0.0.1:1"
		direct.ServeHTTP(w, q)
		return w
	}
	if w := get("video.test"); w.Body.String() != "a.test/x" {
		t.Errorf("without a zone the answer is %d %s", w.Code, w.Body)
	}

	var earlier string
	for _, step := range []struct{ zone, origin string }{{"One.Test.", "a.test"}, {"one.test", "b.test"}} {
		r.config.Zone, r.config.Origins = step.zone, []string{"http://" + step.origin}
		r.must(r.Reload(r.config))
		r.wait()
		name := strings.TrimSuffix(strings.TrimPrefix(get("video.test").Header().Get("Location"), "http://"), "/x")
		if !strings.HasSuffix(name, ".one.test") || get(name).Body.String() != step.origin+"/x" {
			t.Errorf("%s is redirected to %q, which answers %s", step.origin, name, get(name).Body)
		}
		if earlier != "" && get(earlier).Code != http.StatusMisdirectedRequest {
			t.Error("the name of an origin that is no longer listed is still served")
		}
		earlier = name
	}
}

func TestAWrongOriginSubscriberOrZoneIsNamedWithItsLine(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"origins:\n- http://a.test\n- b.test\n":    `c.yaml:12: origins[1]: origin "b.test" is not an http`,
		"origins: [http://a.test/path]\n":          "c.yaml:10: origins[0]: ",
		"origins: [v=http://a.test, V=http://b]\n": "c.yaml:10: origins: the name v has two origins",
		"subscribers: ['']\n":                      "c.yaml:10: subscribers[0]: give a prefix",
		"subscribers: [everyone]\n":                "c.yaml:10: ",
		"zone: 'c example'\n":                      "c.yaml:10: zone: ",
	} {
		if _, err := loadText(t, smallConfig+text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}
