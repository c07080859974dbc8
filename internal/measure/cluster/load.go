//go:build linux

package cluster

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"
)

// longestLoad ends a load that nobody stops.
const longestLoad = 5 * time.Minute

// Load is a steady stream of requests, each sent without waiting for the last.
type Load struct {
	cluster *Cluster
	fetches int // the origin's, at the start
	stop    context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex
	results []Result
}

// Load asks the nodes `via`, or all of them, for one path after another, at a rate per
// second. A node whose own cache or link the test has taken out owes its clients
// nothing: it is skipped, and its open requests count only if they are corrupt.
func (c *Cluster) Load(paths []string, rate int, via ...*Node) *Load {
	if via == nil {
		via = c.Nodes
	}
	ctx, stop := context.WithTimeout(context.Background(), longestLoad)
	l := &Load{cluster: c, fetches: c.Origin.Fetches("/"), stop: stop}
	c.t.Cleanup(stop)
	l.running.Go(func() {
		ticker := time.NewTicker(time.Second / time.Duration(rate))
		defer ticker.Stop()
		for i := 0; ctx.Err() == nil; i++ {
			l.running.Go(func() { l.send(via[i%len(via)], paths[i/len(via)%len(paths)]) })
			<-ticker.C
		}
	})
	return l
}

func (l *Load) send(n *Node, path string) {
	serving := n.serving()
	r := l.cluster.get(serving, n, path, nil)
	if r.Err != nil && !r.Corrupt && serving.Err() != nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.results = append(l.results, r)
}

func (l *Load) ended() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.results)
}

// Await waits until this many more requests have ended.
func (l *Load) Await(requests int) {
	l.cluster.t.Helper()
	want := l.ended() + requests
	l.cluster.Eventually(fmt.Sprint(requests, " requests end"), func() bool { return l.ended() >= want })
}

// Stop waits for the open requests.
func (l *Load) Stop() Report {
	l.stop()
	l.running.Wait()
	slices.SortFunc(l.results, func(a, b Result) int { return a.Began.Compare(b.Began) })
	return Report{Results: l.results, Fetches: l.cluster.Origin.Fetches("/") - l.fetches}
}

// Report is what became of a load.
type Report struct {
	// Results are in the order in which the requests began.
	Results []Result
	// Fetches counts the requests that reached the origin meanwhile.
	Fetches int
}

// Where returns the results that a condition holds for.
func (r Report) Where(holds func(Result) bool) []Result {
	return slices.DeleteFunc(slices.Clone(r.Results), func(r Result) bool { return !holds(r) })
}

// Check fails the test unless there were requests, and each got a whole and right body.
func (r Report) Check(t testing.TB) {
	t.Helper()
	bad := r.Where(func(r Result) bool { return r.Err != nil })
	if len(bad) > 0 || len(r.Results) == 0 {
		t.Errorf("%d of %d requests went wrong", len(bad), len(r.Results))
	}
	for _, result := range bad[:min(len(bad), 5)] {
		t.Log(result)
	}
}
