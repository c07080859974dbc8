//go:build linux

package loader

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"huecache/internal/address"
	"huecache/internal/control/reconcile"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// changing is a network with a cache at either switch, whose first switch keeps
// changing its tables under load.
type changing struct {
	*network
	random *rand.Rand
	tables *steer.Tables
	caches []*lab.Host
	// p4 and writer are the session with the first switch, and stopSwitch ends its process.
	p4         *p4rt.Client
	writer     *reconcile.Reconciler
	stopSwitch func()
	served     [3]atomic.Int64 // connections, by node
}

const (
	changingPort, changingContents = 81, 8
	p4Address                      = "127.0.0.1:9559"
)

var changingPorts = []string{"access", "core", "near"}

func newChanging(t *testing.T) *changing {
	n := newNetwork(t, 1500)
	near := labtest.Must(n.lab.Host("near"))
	port := n.connect(n.first, "near", near, "eth0", 1500)
	n.check(port.Route(site.Pool(1)), port.Peer.Route(lab.Default6),
		near.Do(func() error { return hostnet.ServeSite(site, "eth0") }))
	n.program(n.open(n.second, Config{}), 2, 1500)
	c := &changing{network: n, random: rand.New(rand.NewPCG(1, 2)), caches: []*lab.Host{near, n.cache}}
	c.tables = &steer.Tables{
		Site: site, Self: 1, Nodes: map[address.Node]bool{1: true, 2: true},
		Partitions: []steer.PartitionRule{{Node: 2}},
	}
	for i, cache := range c.caches {
		listener := labtest.Must(cache.Listen("tcp", fmt.Sprint("[::]:", changingPort)))
		n.lab.Defer(func() { listener.Close() })
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				c.served[i+1].Add(1)
				go answer(conn)
			}
		}()
	}
	return c
}

const download = 20

// answer echoes, and then sends a slow download to a client that has closed its half.
func answer(c net.Conn) {
	defer c.Close()
	_, _ = io.Copy(c, c)
	for range download {
		time.Sleep(time.Millisecond)
		_, _ = c.Write([]byte{0})
	}
}

func (c *changing) destination(i int) string {
	dst := address.Content{Hash: placed + address.Hash(i%changingContents),
		Mask: address.Mask(i / changingContents % 2)}
	return netip.AddrPortFrom(site.Addr(dst), changingPort).String()
}

// converse makes a connection, and uses it again once wait returns.
func (c *changing) converse(i int, wait func()) error {
	conn, err := c.client.DialWith(c.Context(), &net.Dialer{KeepAlive: -1}, "tcp", c.destination(i))
	if err != nil {
		return err
	}
	defer conn.Close()
	for _, then := range []func(){wait, func() {}} {
		_, err := conn.Write([]byte{1})
		if err := errors.Join(err, conn.SetDeadline(time.Now().Add(2*time.Minute))); err != nil {
			return err
		} else if _, err := conn.Read(make([]byte, 1)); err != nil {
			return err
		}
		then()
	}
	if err := conn.(*net.TCPConn).CloseWrite(); err != nil {
		return err
	}
	got, err := io.ReadAll(conn)
	if err == nil && len(got) != download {
		err = fmt.Errorf("%d of %d bytes", len(got), download)
	}
	return err
}

// load keeps short connections going, and leaves one idle every few changes, until
// the returned function checks them all.
func (c *changing) load() (leaveIdle, finish func()) {
	var group errgroup.Group
	ctx, stop := context.WithCancel(c.Context())
	var next atomic.Int64
	for range 8 {
		group.Go(func() (err error) {
			for err == nil && ctx.Err() == nil {
				err = c.converse(int(next.Add(1)), func() {})
			}
			return err
		})
	}
	idlers := 0
	leaveIdle = func() {
		idlers++
		i, idle := idlers, make(chan struct{}, 2)
		group.Go(func() error {
			defer func() { idle <- struct{}{} }()
			return c.converse(i, func() { idle <- struct{}{}; <-ctx.Done() })
		})
		<-idle
	}
	return leaveIdle, func() {
		stop()
		c.check(group.Wait())
		for i, cache := range c.caches {
			if resets := c.resetsSent(cache); resets != "0" || c.served[i+1].Load() < 10 {
				c.Errorf("cache %d took %d connections, and sent %s resets", i+1, c.served[i+1].Load(), resets)
			}
		}
	}
}

func (c *changing) resetsSent(h *lab.Host) string {
	var snmp []byte
	c.check(h.Do(func() (err error) {
		snmp, err = os.ReadFile("/proc/thread-self/net/snmp")
		return err
	}))
	rows := strings.Split(string(snmp), "\nTcp:")
	return strings.Fields(rows[2])[slices.Index(strings.Fields(rows[1]), "OutRsts")]
}

// change adds, moves or removes a content, a color, the partition's node or a failover.
func (c *changing) change() {
	t, node := c.tables, address.Node(1+c.random.IntN(2))
	switch kind := c.random.IntN(8); kind {
	case 0:
		t.Colors = []steer.ColorRule{{Value: 1, Mask: 1, Priority: 1, Node: node}}[:c.random.IntN(2)]
	case 1:
		t.Partitions[0].Node = 3 - t.Partitions[0].Node
	case 2:
		t.Failover = nil
		if c.random.IntN(2) == 0 {
			t.Failover = map[address.Node]address.Node{node: 3 - node}
		}
	default:
		h := placed + address.Hash(c.random.IntN(changingContents))
		was := t.ContentNode(h)
		t.Content = slices.DeleteFunc(slices.Clone(t.Content), func(e steer.ContentEntry) bool { return e.Hash() == h })
		if was != node {
			t.Content = append(t.Content, steer.NewContentEntry(h, node))
			slices.Sort(t.Content)
		}
	}
	c.check(c.writer.SetRules(c.Context(), t), c.writer.SetContent(c.Context(), t.Content))
}

func (c *changing) changeMany(times int, leaveIdle func()) {
	for i := range times {
		c.change()
		if i%5 == 0 {
			leaveIdle()
		}
	}
}

// restart replaces the first switch's process by one of this release.
func (c *changing) restart(flows int) {
	if c.stopSwitch != nil {
		c.p4.Close()
		c.stopSwitch()
	}
	var s *Switch
	c.check(c.first.Do(func() (err error) {
		s, err = Open(Config{Interfaces: changingPorts, PinDir: c.pinDir(), ContentEntries: 1024, Flows: flows})
		return err
	}))
	listener, ended := labtest.Must(c.first.Listen("tcp", p4Address)), make(chan error)
	ctx, cancel := context.WithCancel(context.Background())
	go func() { ended <- s.Serve(ctx, listener) }()
	c.takeOver(sync.OnceFunc(func() { cancel(); <-ended; s.Close() })) //nolint:errcheck // it was told to end
}

// restartRelease replaces it by a release's binary.
func (c *changing) restartRelease(commit string) {
	cmd := exec.Command(testenv.ReleaseBinary(c, commit), "switch", "--interface", strings.Join(changingPorts, ","),
		"--pin-dir", c.pinDir(), "--content-entries", "1024", "--flows", "4096")
	cmd.Stderr = c.Output()
	c.check(c.first.Start(cmd))
	c.takeOver(sync.OnceFunc(func() { _, _ = cmd.Process.Kill(), cmd.Wait() }))
}

func (c *changing) pinDir() string { return filepath.Join(c.bpffs, "first") }

// takeOver checks that a new process has the tables of the one before.
func (c *changing) takeOver(stop func()) {
	c.stopSwitch = stop
	c.Cleanup(stop)
	config := p4rt.Config{Address: p4Address, Election: p4rt.ElectionID{Low: 1},
		Dialer: func(ctx context.Context, to string) (net.Conn, error) { return c.first.DialContext(ctx, "tcp", to) }}
	c.eventually("the switch answers", func() bool {
		client, err := p4rt.Dial(c.Context(), config)
		c.p4 = client
		return err == nil
	})
	client := c.p4
	c.Cleanup(func() { client.Close() })
	if labtest.Must(client.EnsurePipeline(c.Context())) != (c.writer == nil) {
		c.Fatal("the switch lost its pipeline")
	}
	if c.writer != nil {
		want, got := slices.Collect(c.tables.Entries()),
			slices.Collect(labtest.Must(client.Tables(c.Context())).Entries())
		if !slices.Equal(want, got) {
			c.Fatalf("the switch holds %v, not %v", got, want)
		}
	}
	c.writer = labtest.Must(reconcile.New(c.Context(), client, func(int) {}))
	c.check(c.writer.SetRules(c.Context(), c.tables))
}

func TestAThousandChangesResetNoConnection(t *testing.T) {
	c := newChanging(t)
	c.restart(1 << 14)
	leaveIdle, finish := c.load()
	// These have no pin, so only the nodes from before keep them.
	for range 2 * changingContents {
		leaveIdle()
	}
	c.changeMany(600, leaveIdle)
	c.restart(0)
	c.changeMany(600, leaveIdle)
	finish()
}

func TestAnUpgradeAndAResizeResetNoConnection(t *testing.T) {
	for _, release := range testenv.Releases {
		t.Run(release, func(t *testing.T) { upgradeAndResize(t, release) })
	}
}

func upgradeAndResize(t *testing.T, release string) {
	c := newChanging(t)
	c.restartRelease(release)
	leaveIdle, finish := c.load()
	leaveIdleBriefly, finishBrief := c.load()
	c.changeMany(100, func() { leaveIdle(); leaveIdleBriefly() })

	// An upgrade that fails leaves the pin directory to the release.
	c.p4.Close()
	c.stopSwitch()
	err := c.first.Do(func() error {
		_, err := Open(Config{Interfaces: changingPorts, PinDir: c.pinDir(), Flows: 1 << 16, Mode: "unknown"})
		return err
	})
	if err == nil {
		t.Fatal("attached in an unknown mode")
	}
	c.restartRelease(release)
	c.changeMany(20, leaveIdle)

	for _, flows := range []int{0, 1 << 15, 1 << 13} {
		c.restart(flows)
		if flows == 0 {
			finishBrief() // no entry has changed since, so only the upgrade has their pins read
		}
		c.changeMany(60, leaveIdle)
	}
	finish()
}
