package state

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// member is an etcd process on a host of its own, behind a router.
type member struct {
	host *lab.Host
	args []string
	cmd  *exec.Cmd
}

func (m *member) start() {
	m.cmd = exec.Command("etcd", m.args...)
	must(0, m.host.Start(m.cmd))
}

func (m *member) kill() { _, _ = m.cmd.Process.Kill(), m.cmd.Wait() }

// drop discards the member's packets to and from some ports, without a word.
func (m *member) drop(ports string) {
	cmd := exec.Command("nft", "-f", "-")
	cmd.Stdin = strings.NewReader("flush ruleset\n")
	if ports != "" {
		rule := fmt.Sprintf("tcp dport { %s } drop; tcp sport { %[1]s } drop;", ports)
		cmd.Stdin = strings.NewReader("table inet cut { chain in { type filter hook input priority 0; " + rule +
			" }; chain out { type filter hook output priority 0; " + rule + " }; }\n")
	}
	must(0, m.host.Run(cmd))
}

func startEtcd(t *testing.T) (config Etcd, list []*member) {
	testenv.Program(t, "etcd")
	testenv.Program(t, "nft")
	l, dir := labtest.New(t), t.TempDir()
	router := must(l.Router("router"))
	must(0, router.AddAddress(netip.MustParseAddr("2001:db8::99")))
	url := func(i, port int) string { return fmt.Sprintf("http://[2001:db8::%d]:%d", i+1, port) }
	for i := range 3 {
		name, addr := fmt.Sprint("m", i), netip.MustParseAddr(fmt.Sprint("2001:db8::", i+1))
		m := &member{host: must(l.Host(name)), args: []string{
			"--name", name, "--data-dir", filepath.Join(dir, name),
			"--listen-client-urls", url(i, 2379), "--advertise-client-urls", url(i, 2379),
			"--listen-peer-urls", url(i, 2380), "--initial-advertise-peer-urls", url(i, 2380),
			"--initial-cluster", fmt.Sprintf("m0=%s,m1=%s,m2=%s", url(0, 2380), url(1, 2380), url(2, 2380)),
		}}
		port := must(l.Connect(m.host, "eth0", router, name, 0))
		must(0, errors.Join(m.host.AddAddress(addr), port.Route(lab.Default6),
			port.Peer.Route(netip.PrefixFrom(addr, 128))))
		m.start()
		t.Cleanup(m.kill)
		list, config.Endpoints = append(list, m), append(config.Endpoints, url(i, 2379))
	}
	config.Dial = func(ctx context.Context, addr string) (net.Conn, error) {
		return router.DialContext(ctx, "tcp", addr)
	}
	config.Prefix, config.Lease = "/test", 8*time.Second
	return config, list
}

// campaign starts a controller's campaign, and returns when it has a place in the queue.
func campaign(t *testing.T, config Etcd) (*cluster, <-chan *Term) {
	queued, won := make(chan struct{}, 9), make(chan *Term, 1)
	config.Queued = func() { queued <- struct{}{} }
	store := must(OpenEtcd(config))
	t.Cleanup(func() { store.Close() })
	go func() {
		for t.Context().Err() == nil {
			if term, err := store.Campaign(t.Context()); err == nil {
				won <- term
				return
			}
		}
	}()
	testenv.Eventually(t, "the campaign reaches etcd", func() bool { return len(queued) > 0 })
	return store.(*cluster), won
}

func await(t *testing.T, won <-chan *Term) *Term {
	t.Helper()
	testenv.Eventually(t, "a controller leads", func() bool { return len(won) > 0 })
	return <-won
}

// chief waits until every member serves, and returns the one that leads them.
func chief(t *testing.T, c *cluster) (index int) {
	testenv.Eventually(t, "etcd is whole", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		index = -1
		for i, client := range c.clients {
			_, stale := client.Get(ctx, "any")
			status, err := clientv3.NewMaintenanceFromMaintenanceClient(
				clientv3.RetryMaintenanceClient(client, client.ActiveConnection()), client).Status(ctx, c.endpoints[i])
			if stale != nil || err != nil {
				return false
			} else if status.Leader == status.Header.MemberId {
				index = i
			}
		}
		return index >= 0
	})
	return index
}

func TestLeadershipInEtcd(t *testing.T) {
	ctx := t.Context()
	config, list := startEtcd(t)
	store, won := campaign(t, config)
	term := await(t, won)
	_, next := campaign(t, config)

	// Each fault strikes the worst member: the one that leads the others, and that
	// the controller asks first.
	for _, fault := range []struct {
		name        string
		begin, mend func(*member)
	}{
		{"killed", (*member).kill, (*member).start},
		{"frozen", func(m *member) { must(0, m.cmd.Process.Signal(syscall.SIGSTOP)) },
			func(m *member) { m.kill(); m.start() }},
		{"cut off from its peers", func(m *member) { m.drop("2380") }, func(m *member) { m.drop("") }},
		{"cut off from everyone", func(m *member) { m.drop("2379, 2380") }, func(*member) {}},
	} {
		worst := chief(t, store)
		store.preferred.Store(int32(worst))
		fault.begin(list[worst])
		for range 3 {
			var got string
			err := term.Save(ctx, "value", fault.name)
			if _, bad := term.Load(ctx, "value", &got); err != nil || bad != nil || got != fault.name {
				t.Fatalf("with a member %s: saving: %v; loaded %q: %v", fault.name, err, got, bad)
			}
		}
		fault.mend(list[worst])
	}
	select {
	case <-term.Lost:
		t.Fatal("the faults cost the term:", term.Err())
	case <-next:
		t.Fatal("two controllers lead")
	case <-time.After(config.Lease):
	}

	// With that member still away, someone deletes the leader's key. It writes nothing, and so must notice.
	must(ask(ctx, store.members, func(ctx context.Context, m *clientv3.Client) (any, error) {
		return m.Delete(ctx, term.values.(*candidate).key)
	}))
	testenv.Eventually(t, "the leader stops", func() bool { return term.Err() != nil })
	successor := await(t, next)
	if err := term.Save(ctx, "value", "stale"); !errors.Is(err, ErrDeposed) || term.Confirm(ctx) == nil ||
		!strings.Contains(term.Err().Error(), "key is gone") || successor.Number <= term.Number {
		t.Errorf("term %d after %d, which ended with %v and saved with %v",
			successor.Number, term.Number, term.Err(), err)
	}

	config.Lease = 3 * time.Second
	_, next = campaign(t, config)
	successor.Resign()
	last := await(t, next)
	for _, m := range list {
		m.drop("2379")
	}
	testenv.Eventually(t, "a leader without etcd stops", func() bool { return errors.Is(last.Err(), ErrDeposed) })
}
