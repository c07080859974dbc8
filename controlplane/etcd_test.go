package controlplane

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"huecache/internal/cache/agent"
	"huecache/internal/control/state"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/testenv"
)

// selfSigned writes a key and a certificate for loopback that is its own authority.
func selfSigned(t *testing.T) (config Etcd) {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "etcd"}, NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA:        true, BasicConstraintsValid: true,
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	secret, _ := x509.MarshalPKCS8PrivateKey(key)
	config = DefaultConfig().Etcd
	config.Cert, config.Key = filepath.Join(t.TempDir(), "cert"), filepath.Join(t.TempDir(), "key")
	config.CA = config.Cert
	if err := errors.Join(err,
		os.WriteFile(config.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600),
		os.WriteFile(config.Key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}),
			0o600)); err != nil {
		t.Fatal(err)
	}
	return config
}

// startEtcd starts three members on loopback, which ask clients for a certificate.
func startEtcd(t *testing.T) (config Etcd, members []*exec.Cmd) {
	config = selfSigned(t)
	program := testenv.Program(t, "etcd")
	var urls, cluster []string
	var held []net.Listener
	for range 6 {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		urls, held = append(urls, "http://"+l.Addr().String()), append(held, l)
	}
	for _, l := range held {
		l.Close()
	}
	endpoints, peers, dir := urls[:3], urls[3:], t.TempDir()
	for i, peer := range peers {
		cluster = append(cluster, fmt.Sprint("m", i, "=", peer))
	}
	for i := range endpoints {
		name := fmt.Sprint("m", i)
		endpoints[i] = strings.Replace(endpoints[i], "http", "https", 1)
		cmd := exec.Command(program, "--name", name, "--data-dir", filepath.Join(dir, name),
			"--client-cert-auth", "--trusted-ca-file", config.CA, "--cert-file", config.Cert, "--key-file", config.Key,
			"--listen-client-urls", endpoints[i], "--advertise-client-urls", endpoints[i],
			"--listen-peer-urls", peers[i], "--initial-advertise-peer-urls", peers[i],
			"--initial-cluster", strings.Join(cluster, ","))
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
		members = append(members, cmd)
	}
	config.Endpoints = endpoints
	return config, members
}

func TestEtcd(t *testing.T) {
	t.Parallel()
	config, members := startEtcd(t)
	t.Run("a partitioned leader is replaced and its writes are refused",
		func(t *testing.T) { testPartition(t, config) })
	t.Run("large values outlive a member", func(t *testing.T) { testLargeValues(t, config, members[0]) })
}

func testPartition(t *testing.T, etcd Etcd) {
	r := newRig(t, 2, 5)
	r.config.Etcd, r.config.Etcd.Lease = etcd, 3*time.Second
	r.options.Dial = func(ctx context.Context, address string) (net.Conn, error) {
		if strings.HasPrefix(address, "127.0.0.1:") {
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		}
		return r.dial(ctx, address)
	}
	// The first controller is cut off from etcd and from the caches, not from the switches.
	partition, reach := &cable{dial: r.options.Dial}, r.options.Dial
	split := func(cutOff func(string) bool) func(context.Context, string) (net.Conn, error) {
		return func(ctx context.Context, address string) (net.Conn, error) {
			if cutOff(address) {
				return partition.Dial(ctx, address)
			}
			return reach(ctx, address)
		}
	}
	for id := 1; id <= 2; id++ {
		r.startCache(id, agent.Config{
			Controllers: []string{"first:1", "second:1"}, Dial: split(func(a string) bool { return a == "first:1" }),
		})
	}
	r.startNodes()
	options := r.options
	options.Dial = split(func(a string) bool { return !strings.HasPrefix(a, "switch") })
	first, _ := r.runController(r.config, options, "first:1")
	r.Controller = first
	r.seedZipf(10)
	r.place(map[int][]int{1: {2}})
	old := first.leader.Load()
	r.must(old.saveDemand(r.ctx))
	r.until("the roster is saved", func() bool {
		stored, err := load(r.ctx, old.store)
		return err == nil && maps.Equal(stored.roster.Nodes, old.members.conditions())
	})
	second, stopSecond := r.runController(r.config, r.options, "second:1")
	work := r.work()
	if second.Status().Leader {
		t.Fatal("two controllers lead")
	}

	partition.cut.Store(true)
	r.Controller = second
	r.wait()
	s := r.Status()
	if s.Term <= old.store.Number || s.Control.Placed+s.Control.Unplaced != 10 || r.work() != work {
		t.Errorf("term %d after %d, %+v, %d operations", s.Term, old.store.Number, s.Control, r.work()-work)
	}
	if got := r.switches[1].Session().ElectionLow; got != s.Term {
		t.Errorf("the election ID is %d in term %d", got, s.Term)
	}
	// This is what the old leader meets if it has not yet noticed.
	_, err := p4rt.Dial(r.ctx,
		p4rt.Config{Address: switchAddress(1), Dialer: r.dial, Election: p4rt.ElectionID{Low: old.store.Number}})
	if !errors.Is(err, p4rt.ErrNotPrimary) {
		t.Errorf("the old term reached the switch: %v", err)
	}
	r.until("the old leader steps down", func() bool { return !first.Status().Leader })
	partition.cut.Store(false)
	r.until("the store refuses the old term", func() bool {
		err := old.store.Save(r.ctx, placementName, new(placement))
		if err == nil {
			t.Fatal("the old term wrote to the store")
		}
		return errors.Is(err, state.ErrDeposed)
	})

	r.place(map[int][]int{2: {2}})
	stopSecond()
	r.Controller = first
	r.wait()
	r.expectRoute(1, 1, steer.Miss, 1)
	r.expectRoute(1, 2, steer.Content, 2)
}

func testLargeValues(t *testing.T, etcd Etcd, member *exec.Cmd) {
	r := newRig(t, 0, 0)
	security, err := etcd.tlsConfig()
	r.must(err)
	// A new leader of etcd may cost a term.
	inTerm := func(f func(*state.Term) error) {
		store, err := state.OpenEtcd(state.Etcd{
			Endpoints: etcd.Endpoints, TLS: security, Prefix: "/large", Lease: 5 * time.Second,
		})
		r.must(err)
		defer store.Close()
		r.until("etcd serves", func() bool {
			term, err := store.Campaign(r.ctx)
			if err != nil {
				return false
			}
			defer term.Resign()
			err = f(term)
			if errors.Is(err, state.ErrDamaged) {
				t.Fatal(err)
			}
			return err == nil
		})
	}
	// Hashes do not compress, so this is over etcd's limit on one request.
	want := make([]uint64, 400_000)
	for i := range want {
		want[i] = uint64(hashOf(i))
	}
	inTerm(func(term *state.Term) error {
		err := term.Save(r.ctx, "value", want)
		// A write that timed out may land in the middle of the next.
		var saves sync.WaitGroup
		for range 4 {
			saves.Go(func() { _ = term.Save(r.ctx, "value", want) })
		}
		saves.Wait()
		return err
	})
	r.must(member.Process.Kill())
	var got []uint64
	inTerm(func(term *state.Term) error { _, err := term.Load(r.ctx, "value", &got); return err })
	if !slices.Equal(got, want) {
		t.Errorf("%d values came back, of %d", len(got), len(want))
	}
}
