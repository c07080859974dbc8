package cache

import (
	"fmt"
	"net/http"
	"testing"
)

func TestTheRoomOfOneChunkDoesNotCostAWholeObject(t *testing.T) {
	large := content(1, 6*chunkSize)
	for _, vary := range []string{"Other: none", "Vary: Origin"} {
		origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/large" {
				static(large, forAnHour, tagged, vary)(w, r)
			} else {
				static(large[:chunkSize], forAnHour, tagged)(w, r)
			}
		})
		for _, restart := range []bool{false, true} {
			c := Config{Dir: t.TempDir(), Capacity: 8 * chunkSize}
			n := newNode(t, origin.URL, c)
			n.fetchPath("/large").is(200, large)
			n.fetchPath("/large").is(200, large)
			if restart {
				n.stop()
				n = newNode(t, origin.URL, c)
			}
			for i := range 2 {
				n.fetchPath(fmt.Sprint("/small/", i))
			}
			before := n.Stats().OriginBytes
			n.fetchPath("/large", fmt.Sprintf("Range: bytes=%d-", 2*chunkSize)).is(206, large[2*chunkSize:])
			equal(t, fmt.Sprintf("origin bytes with %q, restart %t", vary, restart), n.Stats().OriginBytes, before)
			n.stop()
		}
	}
}
