package store

import (
	"encoding/binary"
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"huecache/internal/testenv"
)

// writeFormat1 makes a directory as release 0.1.0 did, a second a record.
func writeFormat1(t testing.TB, dir string, records int, size func(n int) int) (paths []string) {
	t.Helper()
	check(t, os.MkdirAll(dir, 0o700))
	check(t, os.WriteFile(filepath.Join(dir, formatFile), []byte("huecache store 1\n"), 0o600))
	for n := range records {
		id, body, trailer := idOf(n), bodyOf(n, size(n)), []byte("meta")
		for at := 0; at < len(body); at += 32 << 10 {
			trailer = le.AppendUint64(trailer, xxh3.Hash(body[at:min(at+32<<10, len(body))]))
		}
		trailer = le.AppendUint32(le.AppendUint32(le.AppendUint32(append(trailer, id[:]...), uint32(len(body))), 4), 1)
		name := hex.EncodeToString(binary.BigEndian.AppendUint64(id[:], uint64(Mark)|uint64(n)))
		path := filepath.Join(dir, "objects", name[:n%2*2], name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		check(t, os.WriteFile(path, le.AppendUint64([]byte(string(body)+string(trailer)), xxh3.Hash(trailer)), 0o600))
		check(t, os.Chtimes(path, time.Time{}, time.Unix(1e9+int64(n), 0)))
		paths = append(paths, path)
	}
	return paths
}

func mixedSize(n int) int { return n * 7919 % 90000 }

func migrated(t testing.TB, dir string) {
	t.Helper()
	testenv.Eventually(t, "the old files are gone", func() bool { return !exists(filepath.Join(dir, "objects")) })
}

func TestFormat1OpensWholeAndServesWhileItMoves(t *testing.T) {
	const records = 200
	dir := t.TempDir()
	paths := writeFormat1(t, dir, records, mixedSize)
	flip(t, paths[7], 3)
	check(t, os.Truncate(paths[8], 0))
	check(t, os.WriteFile(filepath.Join(dir, "objects", "partial"), nil, 0o600))
	s := open(t, 1<<30, 0, dir, t.TempDir())
	if s.Delete(idOf(records-1)) != 1 || put(t, s, records-2, 5) == nil || !stored(t, s, records-3) {
		t.Error("the newest records are not there at once")
	}
	marked := 0
	check(t, s.Scan(func(ID, []byte) { marked++ }))
	migrated(t, dir)
	if stats := s.Stats(); marked != records-3 || stats.Damaged != 2 || stats.Unmigrated != 0 {
		t.Errorf("%d were scanned; %+v", marked, stats)
	}
	s = reopenStore(t, s)
	if label, _ := s.Label(idOf(9)); countStored(t, s, records) != records-3 || label != Mark|9 {
		t.Errorf("label %x; %+v", label, s.Stats())
	}
	if text, _ := os.ReadFile(filepath.Join(dir, formatFile)); !strings.HasPrefix(string(text), "huecache store 2\n") {
		t.Errorf("FORMAT is %q", text)
	}
}

func TestMigrationKeepsTheOrderOfEviction(t *testing.T) {
	dir := t.TempDir()
	writeFormat1(t, dir, 30, func(int) int { return 10 })
	s := open(t, 20*diskBlock, 0, dir)
	stored(t, s, 29)
	migrated(t, dir)
	check(t, s.Close())
	s = open(t, 10*diskBlock, 0, dir)
	if countStored(t, s, 20) != 0 || countStored(t, s, 30) != 10 {
		t.Error("the newest ten are not those that stayed")
	}
}
