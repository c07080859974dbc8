package serve

import (
	"net/http/httptest"
	"testing"

	"huecache/internal/cache/peers"
)

func TestFrontLeavesWhatThePhasesHeed(t *testing.T) {
	h := &Handler{Network: func() *peers.Network { return nil }}
	for field, heeded := range map[string]bool{
		"Accept": false, "Cookie": false, "if-match": true, "If-Range": true, "RANGE": true, "authorization": true,
		"Pragma": true, "cache-control": true, "CDN-Loop": true, "Expect": true, "Upgrade": true,
	} {
		in := httptest.NewRequest("GET", "/", nil)
		in.Header.Set(field, "x")
		q, _ := scan([]byte("GET / HTTP/1.1\r\nHost: a\r\n" + field + ": x\r\n\r\n"))
		if traits := h.newRequest(Client, nil, in).traits; (traits != 0) != heeded || q.plain() == heeded {
			t.Errorf("%s: the phases see traits %b, and the front finds it plain: %t", field, traits, q.plain())
		}
	}
}
