package controlplane

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"huecache/internal/address"
	"huecache/internal/cache/agent"
	"huecache/internal/control/status"
	"huecache/internal/dataplane/steer"
	"huecache/solver"
)

// cable carries connections until it is cut, and then loses every byte silently.
type cable struct {
	dial func(context.Context, string) (net.Conn, error)
	cut  atomic.Bool
}

type cableConn struct {
	net.Conn
	*cable
	closed atomic.Bool
}

func (c *cable) Dial(ctx context.Context, address string) (net.Conn, error) {
	if c.cut.Load() {
		return nil, errors.New("no route to host")
	}
	conn, err := c.dial(ctx, address)
	return &cableConn{Conn: conn, cable: c}, err
}

// hold keeps data back, as TCP's retransmissions do.
func (c *cableConn) hold() {
	for c.cut.Load() && !c.closed.Load() {
		time.Sleep(pollEvery)
	}
}

func (c *cableConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.hold()
	if c.closed.Load() {
		return 0, net.ErrClosed
	}
	return n, err
}

func (c *cableConn) Write(p []byte) (int, error) {
	c.hold()
	if c.closed.Load() {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(p)
}

func (c *cableConn) Close() error {
	c.closed.Store(true)
	if c.cut.Load() {
		return nil // the other end is not told
	}
	return c.Conn.Close()
}

func (r *rig) alive(at, id int) bool { return r.switches[at].tables().Nodes[address.Node(id)] }

func TestADeadCacheIsSteeredAroundAndTakenBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3, 5).start()
	r.place(map[int][]int{1: {2, 3}, 2: {2}})
	r.expectRoute(1, 1, steer.Content, 2)
	r.kill(2)
	r.until("the switch knows", func() bool { return !r.alive(1, 2) })
	r.wait()
	r.expectRoute(1, 1, steer.Content, 3)
	r.expectRoute(1, 2, steer.Miss, 1)
	r.expectRoute(2, 2, steer.Miss, 1) // its own switch no longer hands it anything
	if peers := r.caches[1].current().Peers; slices.Contains(peers, 2) {
		t.Errorf("peers %v", peers)
	}

	r.startCache(2, agent.Config{})
	r.until("it is back", func() bool { return r.alive(1, 2) })
	r.wait()
	r.expectRoute(1, 2, steer.Content, 2)

	r.caches[2].with(func() { r.caches[2].fault = errors.New("disk\x1b failed") })
	r.until("its fault is seen", func() bool { return !r.alive(1, 2) })
	if reason := r.Status().Nodes[1].Reason; !strings.Contains(reason, "failed") || strings.Contains(reason, "\x1b") {
		t.Errorf("reason %q", reason)
	}
}

func TestACacheBehindACutLinkIsFoundByItsSilence(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 5)
	r.config.Health.Timeout = 600 * time.Millisecond
	link := &cable{dial: r.dial}
	r.startCache(2, agent.Config{Dial: link.Dial})
	r.start().place(map[int][]int{1: {2}})
	link.cut.Store(true)
	r.until("it is steered around", func() bool { return !r.alive(1, 2) && r.route(1, 1).Node == 1 })
	link.cut.Store(false)
	r.until("it is back", func() bool { return r.alive(1, 2) && r.route(1, 1).Node == 2 })
}

func TestASessionThatIsSoonBackChangesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 5).start()
	r.place(map[int][]int{1: {2}})
	writes := r.writes()
	r.caches[2].stop()
	r.until("the session ends", func() bool { return r.Status().Nodes[1].Cache == "not attached" })
	r.startCache(2, agent.Config{})
	r.wait()
	if r.writes() != writes {
		t.Errorf("%d writes", r.writes()-writes)
	}
}

func TestALastingLossIsReplanned(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 1)
	r.config.Plan.Manual, r.config.Health.Settle = false, 50*time.Millisecond
	r.start()
	r.must(r.Seed(r.ctx, []Demand{{"n2", objectURL(1), objectSize, 100}}))
	r.replan()
	r.kill(2)
	r.until("the other node takes the object", func() bool { return r.caches[1].current().Placed[hashOf(1)] })
}

func TestAStoppingCacheKeepsItsConnections(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 5).start()
	r.place(map[int][]int{1: {2}})
	r.caches[2].agent.Leave()
	r.until("it gets no new flows", func() bool { return r.route(1, 1).Node == 1 })
	if !r.alive(1, 2) {
		t.Error("its pins were dropped")
	}
}

func TestACacheThatStopsAtOnceIsStillHeard(t *testing.T) {
	t.Parallel()
	r := newRig(t, 8, 5).start()
	for _, c := range r.caches {
		c.agent.Leave()
		c.stop()
	}
	r.until("all are down, long before their silence would show it", func() bool {
		return !slices.ContainsFunc(r.Status().Nodes, func(n status.Node) bool { return n.State != "down" })
	})
}

func TestARestartedControllerHasItsDemandAndRewritesNothing(t *testing.T) {
	t.Parallel()
	for _, strategy := range []solver.Strategy{solver.HA, solver.Color} {
		r := newRig(t, 4, 5)
		r.config.State, r.config.Plan.Strategy = filepath.Join(t.TempDir(), "state"), strategy
		r.start().seedZipf(50)
		r.replan()
		before, work := r.Status(), r.work()
		r.stop()
		after := r.start().Status()
		if r.work() != work || after.Term <= before.Term {
			t.Errorf("%s: %d operations; term %d after %d", strategy, r.work()-work, after.Term, before.Term)
		}
		if diff := cmp.Diff(before.Hottest, after.Hottest) + cmp.Diff(before.Plan, after.Plan); diff != "" {
			t.Error(diff)
		}
	}
}

func TestAControllerThatLostItsStateLeavesTheTablesUntilItHasAPlan(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 5).start()
	r.place(map[int][]int{1: {2}})
	work := r.work()
	r.stop()
	r.start()
	if r.work() != work {
		t.Errorf("%d operations", r.work()-work)
	}
	r.place(map[int][]int{2: {2}})
	r.expectRoute(1, 1, steer.Miss, 1)
	r.expectRoute(1, 2, steer.Content, 2)
}

func TestASwitchThatDiesInAnUpdateGetsTheRestOrEverything(t *testing.T) {
	t.Parallel()
	const objects, half = 3000, 700
	holders := map[string][]string{}
	for i := range objects {
		holders[objectURL(i)] = []string{"n2"}
	}
	for _, keepsTables := range []bool{true, false} {
		r := newRig(t, 2, objects)
		r.config.Nodes[0].Switch.Routes = []Route{
			{netip.MustParsePrefix("::/0"), 1, "02:00:00:00:00:01", "02:00:00:00:00:02"},
		}
		dying := r.start().switches[1]
		rules := dying.writes.Load()
		var once sync.Once
		died := make(chan struct{})
		dying.onWrite.Store(new(func(updates []steer.Update) (applied []steer.Update) {
			once.Do(func() {
				defer close(died)
				dying.Memory.Write(updates[:half])
				go dying.stop()
				for r.Status().Nodes[0].Switch == status.Updating && sleep(r.ctx, pollEvery) {
				}
			})
			return nil
		}))
		r.must(r.Adopt(r.ctx, holders))
		<-died
		memory, want := dying.Memory, int64(objects-half)
		if !keepsTables {
			memory, want = steer.NewMemory(objects), objects+rules
		}
		back := r.startSwitch(1, memory)
		r.wait()
		if tables := back.tables(); len(tables.Content) != objects || len(tables.Routes) != 1 ||
			back.writes.Load() != want {
			t.Errorf("%d entries and %d routes after %d writes, want %d writes",
				len(tables.Content), len(tables.Routes), back.writes.Load(), want)
		}
	}
}

func TestOnlyASwitchThatStopsForwardingTakesItsNodeDown(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3, 5)
	r.config.Health.Timeout = time.Second
	r.config.Nodes[2].Switch.Routes = []Route{
		{netip.MustParsePrefix("::/0"), 1, "02:00:00:00:00:01", "02:00:00:00:00:02"},
	}
	r.start()
	r.switches[2].stop()
	r.switches[3].stop()
	r.until("only the node behind BMv2 is down", func() bool {
		return r.alive(1, 2) && r.Status().Nodes[2].Reason == "its switch is away" && !r.alive(1, 3)
	})
	r.startSwitch(3, steer.NewMemory(10))
	r.until("it is back", func() bool { return r.alive(1, 3) })
}

func TestARestartedCacheHasItsAssignmentWithoutAController(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 5)
	config := agent.Config{File: filepath.Join(t.TempDir(), "assignment")}
	r.startCache(2, config)
	r.start().place(map[int][]int{1: {2}})
	r.stop()
	r.caches[2].stop()
	if a := r.startCache(2, config).current(); !a.Placed[hashOf(1)] || a.Node != 2 {
		t.Errorf("%+v", a)
	}
}
