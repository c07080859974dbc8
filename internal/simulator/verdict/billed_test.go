package verdict

import (
	"fmt"
	"strings"
	"testing"

	"huecache/internal/inputs/input"
	"huecache/internal/inputs/trace"
	"huecache/internal/simulator/sim"
)

// withStream gives a study 100 intervals in which both nodes ask for a new object of
// 1 MB every 10 s, and the rows that more returns for each of those times.
func withStream(t *testing.T, s *sim.Study, more func(second int) string) *sim.Study {
	var rows strings.Builder
	for second := 0; second <= 30_000; second += 10 {
		fmt.Fprintf(&rows, "%[1]d,west,GET,/%[1]d,200,1000000,\n%[1]d,east,GET,/%[1]d,200,1000000,\n", second)
		rows.WriteString(more(second))
	}
	return withRows(t, s, rows.String())
}

func withRows(t *testing.T, s *sim.Study, rows string) *sim.Study {
	stdin := strings.NewReader("time,node,method,url,status,size,content_range\n" + rows)
	s.Log = must(trace.Read(t.Context(), []trace.Source{{Path: "-"}},
		trace.Options{Options: input.Options{Stdin: stdin}, Nodes: s.Topology.Names(), Replay: true}))
	t.Cleanup(s.Log.Close)
	return s
}

func TestTunnelsCountOnTheBill(t *testing.T) {
	for _, warmup := range []float64{0, 0.5} {
		s := withStream(t, newStudy(pair, "10MB"), func(second int) string {
			return fmt.Sprintf("%d,west,CONNECT,video.example:443,200,98000000,\n", second)
		})
		s.Settings.Warmup = warmup
		v := verdictOf(t, s, "1")
		got := fmt.Sprintln(v.Answer, v.Reason, v.LeftOut, v.Independent.P95, v.WholeLink.Independent.P95,
			float32(*v.WholeLink.Cooperative.Monthly), v.WholeLink.Saved.Bytes == v.Saved.Bytes)
		want := "not_worth_it nrr takes 1.0% less transit at the 95th percentile than independent caches " +
			"{2.94098e+11 2.94098e+11 0.98 0} 1.6e+06 8e+07 79.2 true\n"
		if got != want {
			t.Errorf("after a warm-up of %v:\ngot  %swant %s", warmup, got, want)
		}
	}
}

func TestTheAnswerGoesByTheBilledFigure(t *testing.T) {
	// A tenth of the intervals have a peak that no cache saves.
	peak := func(second int) string {
		if second/300%10 != 5 {
			return ""
		}
		return fmt.Sprintf("%[1]d,west,GET,/own/%[1]d,200,48000000,\n", second)
	}
	for price, want := range map[string]string{
		"":     "p95 not_worth_it nrr takes 2.0% less transit at the 95th percentile than",
		"2/TB": "volume worth_it nrr takes 15% less transit than",
	} {
		v := verdictOf(t, withStream(t, newStudy(pair, "10MB"), peak), price)
		if got := fmt.Sprintln(v.BilledBy, v.Answer, v.Reason); !strings.HasPrefix(got, want) {
			t.Errorf("at %q, got %swant %s", price, got, want)
		}
	}
}

func TestCachesThatFetchMoreThanClientsAskForAreNotWorthIt(t *testing.T) {
	var rows strings.Builder
	for i := range 3000 {
		for _, node := range []string{"west", "east"} {
			fmt.Fprintf(&rows, "%d,%s,GET,/%d,206,131072,bytes 0-131071/9000000\n", 10*i, node, i)
		}
	}
	v := verdictOf(t, withRows(t, newStudy(pair, "10MB"), rows.String()), "")
	want := "nrr takes 300% more transit at the 95th percentile than no caches at all"
	if v.Answer != NotWorthIt || v.Reason != want || !strings.Contains(fmt.Sprint(v.Notes), "whole chunks") {
		t.Errorf("got %s: %s, %q", v.Answer, v.Reason, v.Notes)
	}
}

func TestTheCentralCacheHasAllTheDisk(t *testing.T) {
	// East asks for 15 objects in turn. They fit in the disk of both nodes, but not in its own.
	cycle := func(row func(int, string, int, int)) {
		for i := range 3000 {
			row(10*i, "east", i%15, 1e6)
		}
	}
	for origins, want := range map[string]string{
		"west":      "1.5e+07 3e+09 [west] 3e+09 true",
		"west,east": "1.5e+07 3e+09 [east] 0 true",
	} {
		s := withLog(t, newStudy(pair, "10MB"), cycle)
		s.Origins = strings.Split(origins, ",")
		v := verdictOf(t, s, "")
		c := v.CentralCache
		if got := fmt.Sprint(v.Central.Bytes, v.Cooperative.Bytes, c.Nodes, c.Internal, c.Cheaper); got != want {
			t.Errorf("with origins at %s, got %s, want %s", origins, got, want)
		}
	}
}
