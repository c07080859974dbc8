//go:build linux

package xdp

import (
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"
	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"huecache/bpf"
	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
)

func TestLayoutMirrorsTheProgram(t *testing.T) {
	types := labtest.Must(bpf.Steer()).Types
	for name, mirror := range map[string]reflect.Type{"tables": reflect.TypeFor[tables](),
		"changes": reflect.TypeFor[changes](), "derived": reflect.TypeFor[derived](), "port": reflect.TypeFor[port](),
		"hot_table": reflect.TypeFor[hotTable](), "cpu": reflect.TypeFor[cpu](),
		"prefix": reflect.TypeFor[prefixKey]()} {
		var s *btf.Struct
		if err := types.TypeByName(name, &s); err != nil {
			t.Fatal(err)
		}
		if uintptr(s.Size) != mirror.Size() || len(s.Members) != mirror.NumField() {
			t.Fatalf("struct %s has %d bytes in C and %d in Go", name, s.Size, mirror.Size())
		}
		for i, member := range s.Members {
			if field := mirror.Field(i); uintptr(member.Offset.Bytes()) != field.Offset ||
				!strings.EqualFold(strings.ReplaceAll(member.Name, "_", ""), field.Name) {
				t.Errorf("%s.%s does not match the Go field %s", name, member.Name, field.Name)
			}
		}
	}
}

func pinDir(t *testing.T, l *lab.Lab) string {
	t.Helper()
	return filepath.Join(labtest.Must(l.BPFFS()), "huecache")
}

func readAll(d *Datapath) (entries []steer.Entry) {
	for table := range steer.NumTables {
		entries = slices.AppendSeq(entries, d.Read(table))
	}
	return entries
}

func wantError(t *testing.T, o Options, text string) {
	t.Helper()
	if d, err := Open(o); err == nil {
		d.Close()
		t.Errorf("opened with %+v", o)
	} else if !strings.Contains(err.Error(), text) {
		t.Errorf("got %q, want %q in it", err, text)
	}
}

func TestPinnedStateSurvivesRestartAndResize(t *testing.T) {
	dir, tables := pinDir(t, labtest.New(t)), toNode2()
	tables.Routes = nil
	for i := range address.Hash(99) {
		tables.Content = append(tables.Content, steer.NewContentEntry(1000+i, 2))
	}
	tables.Colors = []steer.ColorRule{{Value: 1, Mask: 3, Priority: 7, Node: 2}}
	tables.Partitions = steer.PartitionRange(3, 5, 900, 2)
	tables.DSCP, tables.Failover = map[address.Class]uint8{2: 9}, map[address.Node]address.Node{7: 2}
	tables.Clients = append(tables.Clients, lab.Default6, steer.Mapped(lab.Default4))
	session := steer.Session{Configured: true, Cookie: 5, ElectionHigh: 6, ElectionLow: 7}

	d := open(t, Options{PinDir: dir, ContentEntries: 100, Flows: 64})
	load(t, d, tables)
	if err := d.SetSession(session); err != nil {
		t.Fatal(err)
	}
	process(t, d, segment(5000, 1, syn, 0)) // a miss takes a pin
	wantError(t, Options{PinDir: dir}, "another switch is running")
	d.Close()
	wantError(t, Options{PinDir: dir, ContentEntries: 50}, "holds 100 entries")

	for i, size := range [][2]int{{0, 100}, {5000, 5000}, {0, 5000}, {100, 100}} {
		d = open(t, Options{PinDir: dir, ContentEntries: size[0]})
		if err := d.Commit(); err != nil {
			t.Fatal(err)
		}
		order := cmpopts.SortSlices(func(a, b steer.Entry) bool { return a.Key.String() < b.Key.String() })
		if diff := cmp.Diff(slices.Collect(tables.Entries()), readAll(d), order,
			cmpopts.EquateComparable(steer.Entry{})); diff != "" {
			t.Fatal(diff)
		}
		if d.Session() != session || d.Size(steer.ContentTable) != size[1] {
			t.Errorf("session %+v and size %d", d.Session(), d.Size(steer.ContentTable))
		}
		if !counts(t, d, segment(5000, 1, ack, 0), steer.Pinned) ||
			!counts(t, d, segment(1098, i, syn, 0), steer.Content) {
			t.Error("the program lost a pin or an entry")
		}
		d.Close()
	}
}

func TestForeignDirectoriesAreLeftAlone(t *testing.T) {
	dir := pinDir(t, labtest.New(t))
	wantError(t, Options{PinDir: filepath.Join(t.TempDir(), "pins")}, "mount -t bpf")
	d := open(t, Options{PinDir: dir, ContentEntries: 1})
	if err := d.storeMeta(meta{Version: layoutVersion + 1}); err != nil {
		t.Fatal(err)
	}
	d.Close()
	wantError(t, Options{PinDir: dir}, "layout version 3")
	if err := os.Rename(filepath.Join(dir, metaMap), filepath.Join(dir, "theirs")); err != nil {
		t.Fatal(err)
	}
	wantError(t, Options{PinDir: dir}, "that only huecache uses")
	if err := Remove(dir); err == nil || len(labtest.Must(os.ReadDir(dir))) == 0 {
		t.Errorf("removed another program's directory: %v", err)
	}
}
