package trace

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestLogsOfNodesAreMergedByTimeAndReplayed(t *testing.T) {
	var sources []Source
	for i, text := range []string{"1 a 1\n4 b 1\n", "2 b 1\n3 a 1\n"} {
		sources = append(sources, Source{filepath.Join(t.TempDir(), "log"), nodes[i]})
		if err := os.WriteFile(sources[i].Path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	log, err := Read(t.Context(), sources, Options{Nodes: nodes, Replay: true})
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	want := "[{0s 0 0 false 0} {1s 1 1 false 0} {2s 1 0 false 0} {3s 0 1 false 0}]"
	if got := fmt.Sprint(replayed(t, log)); got != want {
		t.Errorf("got %v, want %s", got, want)
	}
}

func TestTheOrderOfLinesDoesNotMatter(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	lines := make([]string, 1000)
	for i := range lines {
		lines[i] = fmt.Sprintf("%d.5 /%d 10\n", 1_700_000_000+60*i, random.IntN(100))
	}
	sorted := mustRead(t, strings.Join(lines, ""), Options{Replay: true})
	rotated, reversed, shuffled := slices.Concat(lines[700:], lines[300:700], lines[:300]), slices.Clone(lines), lines
	slices.Reverse(reversed)
	random.Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })

	defer func(length int) { runLength = length }(runLength)
	for _, runLength = range []int{1, 64, 500, 5000} {
		for _, lines := range [][]string{rotated, reversed, shuffled} {
			log := mustRead(t, strings.Join(lines, ""), Options{Replay: true})
			if log.Span != 999*time.Minute || !reflect.DeepEqual(log.Objects, sorted.Objects) ||
				!slices.Equal(replayed(t, log), replayed(t, sorted)) {
				t.Errorf("in runs of %d, the log that starts with %q differs", runLength, lines[0])
			}
		}
	}
}

func TestAWildTimeDoesNotStretchThePeriod(t *testing.T) {
	const start, day = 1_700_000_000, 86_400
	for _, c := range []struct {
		lines, step int
		others      []int
		span        int
	}{
		{6, 1, []int{0}, 5},
		{6, 1, []int{start + day}, 5},
		{9, day / 3, []int{0, 2 * start}, 8 * day / 3},
		{5000, 1, []int{start - 3*3600, start + day, start + 9*day}, 4999},
		// A quiet night, or a sparse log, makes no time an outlier.
		{5000, 10, []int{start + 80_000}, 80_000},
		{3, day, []int{start + 9*day}, 9 * day},
	} {
		var text strings.Builder
		for i := range c.lines {
			fmt.Fprintf(&text, "%d a 1\n", start+i*c.step)
			if i < len(c.others) {
				fmt.Fprintf(&text, "%d a 1\n", c.others[i])
			}
		}
		log := mustRead(t, text.String(), Options{Replay: true})
		all, trusted := replayed(t, log), mustRead(t, text.String(), Options{TrustTimes: true})
		warned := strings.Contains(fmt.Sprint(log.Warnings), "--trust-times")
		if log.Span != time.Duration(c.span)*time.Second || len(all) != c.lines+len(c.others) ||
			all[len(all)-1].Time != log.Span || warned != (trusted.Span > log.Span) {
			t.Errorf("%+v spans %v, or %v when trusted; warnings are %q", c, log.Span, trusted.Span, log.Warnings)
		}
	}
}
