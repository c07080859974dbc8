package object

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/store"
	"huecache/internal/layout"
	"huecache/internal/policy/evict"
)

// slowStore passes for a large one, whose scans wait for a gate.
type slowStore struct {
	*store.Store
	gate  chan struct{}
	scans atomic.Int64
}

func (s *slowStore) Stats() store.Stats { return store.Stats{Marked: 1e6} }

func (s *slowStore) Scan(visit func(store.ID, []byte)) error {
	s.scans.Add(1)
	<-s.gate
	return s.Store.Scan(visit)
}

type testIndex struct {
	*Index
	t    testing.TB
	slow *slowStore
	skew atomic.Int64
}

func openIndex(t testing.TB, dirs ...string) *testIndex {
	s, err := store.Open(store.Config{Dirs: dirs, Memory: 1 << 20, Evict: evict.Config{Capacity: 1 << 33}})
	if err != nil {
		t.Fatal(err)
	}
	x := &testIndex{t: t, slow: &slowStore{Store: s, gate: make(chan struct{})}}
	x.Index = NewIndex(x.slow, Config{
		Now:  func() time.Time { return time.Now().Add(time.Duration(x.skew.Load())) },
		Warn: func(message string, attributes ...any) { t.Log(message, attributes) },
	})
	t.Cleanup(x.stop)
	return x
}

// stop lets a scan go on only once the store is closed.
func (x *testIndex) stop() {
	x.slow.Close()
	if !closed(x.slow.gate) {
		close(x.slow.gate)
	}
	x.Close()
}

func (x *testIndex) head(key string) Head {
	return Head{Key: key, Status: 200, Header: http.Header{}, Size: 1, Sent: x.config.Now(), Body: NewBodyID()}
}

func (x *testIndex) save(keys ...string) {
	for _, key := range keys {
		if x.Save(x.head(key), address.Name{}, []byte("x")) == nil {
			x.t.Fatalf("%s is not stored", key)
		}
	}
}

func (x *testIndex) expect(found bool, keys ...string) {
	x.t.Helper()
	for _, key := range keys {
		if o, _ := x.Lookup(key, "", nil); (o != nil) != found {
			x.t.Errorf("%s is found: %t", key, o != nil)
		}
	}
}

func (x *testIndex) ban(prefix string) *Ban {
	ban := x.Ban(prefix)
	if err := x.SaveBans(); err != nil {
		x.t.Fatal(err)
	}
	return ban
}

func (x *testIndex) finishSweeps() {
	close(x.slow.gate)
	x.bans.sweeper.Wait()
}

func TestABanIsInForceBeforeItsSweep(t *testing.T) {
	dir := t.TempDir()
	x := openIndex(t, dir)
	x.save("/a/1", "/a/2", "/a/3", "/ab", "/b")
	large := x.head("/a/large")
	large.Size = 2 * layout.ChunkSize
	x.SaveChunk(x.Save(large, address.Name{}, nil), address.Name{}, 0, make([]byte, layout.ChunkSize))
	ban := x.ban("/a/")
	if _, complete := ban.Count(); complete {
		t.Error("the count is complete before the sweep")
	}
	x.expect(false, "/a/1")
	x.save("/a/1", "/a/new")
	x.finishSweeps()
	x.expect(false, "/a/2", "/a/3", "/a/large")
	x.expect(true, "/a/1", "/a/new", "/ab", "/b")
	if objects, complete := ban.Count(); objects != 4 || !complete || x.slow.Store.Stats().Records != 4 {
		t.Errorf("%d objects are removed (%t), and the store has %+v", objects, complete, x.slow.Store.Stats())
	}
	if _, err := os.Stat(filepath.Join(dir, banFile)); err == nil || !x.bans.byPrefix.empty() {
		t.Error("the ban has outlived its sweep")
	}
}

func TestABanSurvivesARestartAndTheLossOfADisk(t *testing.T) {
	const odd = "/\xff \"\n"
	first, second := t.TempDir(), t.TempDir()
	x := openIndex(t, first, second)
	var banned, kept []string
	for i := range 40 {
		banned, kept = append(banned, fmt.Sprint("/a/", i), fmt.Sprint(odd, i)), append(kept, fmt.Sprint("/b/", i))
	}
	x.save(append(banned, kept...)...)
	x.ban("/a/")
	x.ban(odd)
	x.save("/a/new")
	x.stop()

	x = openIndex(t, first, second)
	x.expect(false, banned[:10]...)
	x.expect(true, append(kept, "/a/new")...)
	x.stop()

	x = openIndex(t, t.TempDir(), second)
	x.expect(false, banned...)
}

func TestADamagedListOfBans(t *testing.T) {
	for name, damage := range map[string]func([]byte) []byte{
		"a torn append": func(text []byte) []byte { return append(text, `1234 5 "/`...) },
		"a changed bit": func(text []byte) []byte { text[len(text)-4] ^= 1; return text },
	} {
		dir := t.TempDir()
		x := openIndex(t, dir)
		x.save("/a/1", "/b")
		x.ban("/a/")
		x.stop()
		text, _ := os.ReadFile(filepath.Join(dir, banFile))
		if err := os.WriteFile(filepath.Join(dir, banFile), damage(text), 0o600); err != nil {
			t.Fatal(err)
		}
		x = openIndex(t, dir)
		x.expect(false, "/a/1")
		x.expect(name == "a torn append", "/b")
	}
}

func TestManyBansShareASweepAndTouchNothingElse(t *testing.T) {
	x := openIndex(t, t.TempDir())
	x.save("/kept", "/7/x", "/2999/x")
	onItsWay := x.head("/slow")
	for i := range 3000 {
		x.Ban(fmt.Sprintf("/%d/", i))
	}
	x.expect(true, "/kept")
	if x.Save(onItsWay, address.Name{}, []byte("x")) == nil {
		t.Error("an unrelated response is not stored")
	}
	x.finishSweeps()
	if scans, heads := x.slow.scans.Load(), x.slow.Store.Stats().Marked; scans > 2 || heads != 2 {
		t.Errorf("%d scans have left %d objects", scans, heads)
	}
}

func TestABanHoldsWhenTheClockIsSetBack(t *testing.T) {
	x := openIndex(t, t.TempDir())
	x.save("/a/1", "/a/2")
	x.skew.Store(int64(-time.Minute))
	x.ban("/a/")
	x.expect(false, "/a/1")
	x.skew.Store(int64(time.Minute))
	x.finishSweeps()
	x.expect(false, "/a/2")
}

func TestAFingerprintReachesEverySpelling(t *testing.T) {
	x := openIndex(t, t.TempDir())
	x.save("/plain", "/kept")
	spelled, onItsWay := x.head("/spelled"), x.head("/slow")
	spelled.Variant = Variant("/%73pelled", nil, nil)
	x.Save(spelled, address.Name{}, []byte("x"))
	for _, key := range []string{"/plain", "/spelled", "/slow"} {
		if err := x.InvalidateFingerprint(Fingerprint(key)); err != nil {
			t.Fatal(err)
		}
	}
	x.expect(false, "/plain")
	x.expect(true, "/kept")
	o, _ := x.Lookup("/spelled", "/%73pelled", nil)
	if o != nil || x.Save(onItsWay, address.Name{}, []byte("x")) != nil {
		t.Error("an invalidated response is stored")
	}
	// Nodes of different releases exchange this value.
	if got := fmt.Sprintf("%x", Fingerprint("http://o.test/a")); got != "84f6ececd45923e2731bbadc1fa18f28" {
		t.Errorf("fingerprint = %s", got)
	}
}

// BenchmarkPrefixPurge compares a purge, until it is durable, with the sweep of a million objects that follows it.
func BenchmarkPrefixPurge(b *testing.B) {
	x := openIndex(b, b.TempDir())
	for i := range 1_000_000 {
		x.save(fmt.Sprintf("http://o.test/%d/%d", i%1000, i))
	}
	var purges int
	for b.Loop() {
		x.ban(fmt.Sprintf("http://o.test/%d/", purges%10))
		purges++
	}
	last, began := x.bans.inForce[0], time.Now()
	close(x.slow.gate)
	<-last.lifted
	sweep := time.Since(began)
	b.ReportMetric(sweep.Seconds(), "s/sweep")
	b.ReportMetric(float64(sweep)/float64(b.Elapsed())*float64(purges), "purges/sweep")
}
