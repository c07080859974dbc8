package cache

import (
	"net/http"
	"strings"
	"testing"

	"huecache/internal/cache/observe"
	"huecache/internal/cache/serve"
	"huecache/internal/testenv"
)

func TestLongRequestHeaderIsCounted(t *testing.T) {
	n := newNode(t, newOrigin(t, static(hello, forAnHour)).URL, Config{})
	equal(t, "a request that net/http serves", n.do("POST", "/", "Connection: close").StatusCode, 200)
	equal(t, "status", n.fetchPath("/", "Big: "+strings.Repeat("x", 2*serve.MaxRequestHeader)).StatusCode, 431)
	testenv.Eventually(t, "it is counted once", func() bool {
		return n.Meter().TimesReached(observe.RequestHeader) == 1
	})
}

func TestEndlessRedirectsAreCounted(t *testing.T) {
	file := rule("lifetime: 1h, follow: [\"http://a.test\"]")
	n := newRuledNetwork(t, Config{}, file, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "http://a.test/again", http.StatusFound)
	}).nodes[1]
	equal(t, "status", n.fetchPath("/", atA).StatusCode, http.StatusBadGateway)
	equal(t, "times reached", n.Meter().TimesReached(observe.Redirects), 1)
}
