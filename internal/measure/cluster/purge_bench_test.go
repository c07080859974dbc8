//go:build linux

package cluster

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/object"
	"huecache/internal/cache/store"
	"huecache/internal/policy/evict"
)

const (
	millionCapacity = 5e9
	folders         = 1000
)

func pathInFolder(folder, i int) string {
	return fmt.Sprintf("/%d/%s", folder, Object(fmt.Sprint(i), 100)[1:])
}

// fillStore gives a node that is not running a million small objects, in a thousand folders.
func (c *Cluster) fillStore(n *Node) {
	s, err := store.Open(store.Config{
		Dirs: []string{c.Path("store-" + n.Name)}, Evict: evict.Config{Capacity: millionCapacity},
	})
	c.check(err)
	index := object.NewIndex(s, object.Config{Now: time.Now})
	header := http.Header{"Cache-Control": {"max-age=86400"}}
	for i := range 1_000_000 {
		path := pathInFolder(i%folders, i/folders)
		body := Body(path, 0)
		head := object.Head{
			Key: OriginURL + path, Status: http.StatusOK, Header: header, Size: int64(len(body)),
			Sent: time.Now(), Received: time.Now(),
		}
		index.Save(head, address.Name{Hash: address.HashKey(head.Key)}, body)
	}
	c.check(s.Close())
}

// BenchmarkNetworkPrefixPurge times the purge command on three nodes with a million objects each.
// All purges but the first meet the sweeps of earlier ones.
func BenchmarkNetworkPrefixPurge(b *testing.B) {
	c := New(b, Options{CacheFlags: []string{"--capacity", "5GB"}})
	for _, n := range c.Nodes {
		c.fillStore(n)
	}
	c.Start()
	c.healthy()
	stored := func(n *Node, folder int) bool {
		r := c.Get(n, pathInFolder(folder, 7), "Cache-Control: only-if-cached")
		return strings.HasPrefix(r.CacheStatus, n.Name+"; hit")
	}
	var slowest time.Duration
	for folder := 0; b.Loop(); folder++ {
		began := time.Now()
		output, err := c.Purge(c.Nodes[0], "--prefix", fmt.Sprintf("/%d/", folder))
		slowest = max(slowest, time.Since(began))
		if err != nil {
			b.Fatalf("%v: %s", err, output)
		}
		for _, n := range c.Nodes {
			if stored(n, folder) || !stored(n, folder+1) {
				b.Fatalf("%s has kept a purged object, or lost another", n.Name)
			}
		}
	}
	b.ReportMetric(float64(slowest.Milliseconds()), "slowest-ms")
}
