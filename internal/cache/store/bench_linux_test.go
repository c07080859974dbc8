package store

import (
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/policy/evict"
)

const defaultMemory = 256 << 20

func benchOnEachFileSystem(b *testing.B, bench func(b *testing.B, dir string)) {
	b.Run("tmpfs", func(b *testing.B) { bench(b, tmpfs(b)) })
	b.Run("disk", func(b *testing.B) { bench(b, b.TempDir()) })
}

func perSecond(b *testing.B) { b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "records/s") }

// BenchmarkPut writes into a full store, so that each record evicts others.
func BenchmarkPut(b *testing.B) {
	const capacity = 512 << 20
	for _, load := range []struct {
		name        string
		least, most int
	}{{"1kB", 1000, 1000}, {"1-16kB", 1000, 16000}, {"100kB", 100000, 100000}} {
		b.Run(load.name, func(b *testing.B) {
			benchOnEachFileSystem(b, func(b *testing.B, dir string) {
				s := open(b, capacity, defaultMemory, dir)
				var last atomic.Int64
				next := func() {
					n, size := int(last.Add(1)), load.least+rand.IntN(load.most-load.least+1)
					body := bodyOf(n, size)[:size:size]
					if _, err := s.Put(idOf(n), Tag{Label: Mark}, noise[:300], body); err != nil {
						b.Error(err)
					}
				}
				for s.Stats().Records == last.Load() {
					next()
				}
				b.ResetTimer()
				b.RunParallel(func(pb *testing.PB) {
					for pb.Next() {
						next()
					}
				})
				perSecond(b)
			})
		})
	}
}

// BenchmarkGet finds one of 10,000 records of 100 kB, and does all that precedes sendfile.
func BenchmarkGet(b *testing.B) {
	const records, size = 10000, 100000
	benchOnEachFileSystem(b, func(b *testing.B, dir string) {
		s := open(b, 2<<30, defaultMemory, dir)
		for n := range records {
			put(b, s, n, size)
		}
		for _, use := range []struct {
			name string
			read func(r *Record) error
		}{
			{"check", func(r *Record) error { return r.Check(0, size) }},
			{"copy", func(r *Record) error { _, err := r.Copy(io.Discard, 0, size); return err }},
		} {
			b.Run(use.name, func(b *testing.B) {
				b.RunParallel(func(pb *testing.PB) {
					for pb.Next() {
						if err := use.read(s.Get(idOf(rand.IntN(records)))); err != nil {
							b.Error(err)
						}
					}
				})
				perSecond(b)
			})
		}
	})
}

func residentBytes(b *testing.B) float64 {
	runtime.GC() // the second collection empties the pools, and follows the cleanups
	debug.FreeOSMemory()
	text, err := os.ReadFile("/proc/self/statm")
	check(b, err)
	var size, resident float64
	_, err = fmt.Sscan(string(text), &size, &resident)
	check(b, err)
	return resident * float64(os.Getpagesize())
}

// BenchmarkOpen starts on a million records.
func BenchmarkOpen(b *testing.B) {
	const records = 1_000_000
	config := Config{Dirs: []string{tmpfs(b)}, Evict: evict.Config{Capacity: records * diskBlock}}
	s := open(b, config.Evict.Capacity, 0, config.Dirs...)
	for _, n := range rand.Perm(records) {
		s.writer.lastWrite.Store(math.MaxInt64/2 + int64(n)) // as after long use, the index is in no order
		put(b, s, n, 100)
	}
	check(b, s.Close())
	for _, config.Evict.Policy = range evict.Policies {
		b.Run(string(config.Evict.Policy), func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				before := residentBytes(b)
				b.StartTimer()
				s, err := Open(config)
				check(b, err)
				b.StopTimer()
				b.ReportMetric((residentBytes(b)-before)/records, "B/record")
				if s.Stats().Records < records*9/10 || !stored(b, s, records-1) {
					b.Errorf("stats = %+v", s.Stats())
				}
				check(b, s.Close())
				b.StartTimer()
			}
		})
	}
}

// BenchmarkMigrate opens 200,000 files of format 1, and waits until all have moved.
func BenchmarkMigrate(b *testing.B) {
	const records = 200_000
	for range b.N {
		dir := b.TempDir()
		writeFormat1(b, dir, records, func(int) int { return 1000 })
		start := time.Now()
		s := open(b, records*diskBlock, 0, dir)
		b.ReportMetric(time.Since(start).Seconds(), "open-s")
		migrated(b, dir)
		b.ReportMetric(records/time.Since(start).Seconds(), "records/s")
		check(b, s.Close())
	}
}
