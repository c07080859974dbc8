package cache

import (
	"testing"

	"huecache/internal/testenv"
)

// A change of policy locks a large store for seconds. If that silenced the node, the controller
// would take it out of the network and put it back, and each of those changes the policy again.
func TestTheHeartbeatDoesNotWaitForTheStore(t *testing.T) {
	origin := newOrigin(t, static(hello, forAnHour))
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/a")
	testenv.Eventually(t, "the object is stored", func() bool { return n.Stats().Objects == 1 })

	objects := make(chan int64, 1)
	n.store.WithPolicy(func() {
		go func() {
			n.DrainDemand()
			n.Paths()
			n.Disks()
			objects <- n.Stats().Objects
		}()
		testenv.Eventually(t, "the node reports while its store is locked", func() bool { return len(objects) == 1 })
	})
	equal(t, "objects", <-objects, 1)
}
