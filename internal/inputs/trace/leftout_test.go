package trace

import (
	"fmt"
	"testing"
	"time"
)

func TestTheBytesThatNoCacheCanServeAreKept(t *testing.T) {
	for _, text := range []string{
		`10.0 9 192.0.2.1 TCP_MISS/200 100 GET http://h.example/a - HIER_DIRECT/192.0.2.9 -
13.0 9 192.0.2.1 TCP_MISS/404 50 GET http://h.example/b - HIER_DIRECT/192.0.2.9 -
11.0 9 192.0.2.1 TCP_TUNNEL/200 800 CONNECT h.example:443 - HIER_DIRECT/192.0.2.9 -
5.0 9 192.0.2.1 TCP_MISS/200 50 POST http://h.example/a - HIER_DIRECT/192.0.2.9 -
cut`,
		`{"time": 10, "method": "GET", "url": "/a", "status": 200, "size": 100}
{"time": 13, "method": "GET", "url": "/b", "status": 101, "size": 50}
{"time": 11, "method": "CONNECT", "host": "h.example:443", "status": 200, "size": 800}
{"time": 5, "method": "PUT", "url": "/a", "status": 200, "size": 50}
cut`,
	} {
		log := mustRead(t, text, Options{Replay: true})
		if want := (LeftOut{Bytes: 900, TunnelBytes: 800, Share: 0.9, UnreadLines: 1}); log.LeftOut != want {
			t.Errorf("got %+v, want %+v", log.LeftOut, want)
		}
		got := ""
		err := log.ReplayLeftOut(func(at time.Duration, bytes int64) { got += fmt.Sprintf("%v %d; ", at, bytes) })
		if got != "1s 800; 3s 50; " || err != nil {
			t.Errorf("replayed %s, %v", got, err)
		}
	}
}
