package workload

import (
	"math"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/stat/distuv"
)

func parse(t *testing.T, text string) Spec {
	t.Helper()
	spec, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return spec
}

func take(g *Generator, n int) []Request {
	requests := make([]Request, n)
	for i := range requests {
		requests[i] = g.Next()
	}
	return requests
}

func TestRequestsFollowTheStatedLaw(t *testing.T) {
	const contents, requests = 200, 400000
	for text, law := range map[string]func(float64) float64{
		"zipf:alpha=0.9,contents=200":         func(rank float64) float64 { return math.Pow(rank, -0.9) },
		"gamma:k=0.475,theta=50,contents=200": distuv.Gamma{Alpha: 0.475, Beta: 1.0 / 50}.Prob,
	} {
		seen, total := make([]float64, contents), 0.0
		for _, r := range take(New(parse(t, text), 3, 1), requests) {
			seen[r.Content]++
		}
		for k := range seen {
			total += law(float64(k + 1))
		}
		chiSquared := 0.0
		for k, n := range seen {
			want := requests * law(float64(k+1)) / total
			chiSquared += (n - want) * (n - want) / want
		}
		if limit := (distuv.ChiSquared{K: contents - 1}).Quantile(0.999); chiSquared > limit {
			t.Errorf("%s: chi squared is %.0f, over %.0f", text, chiSquared, limit)
		}
	}
}

func TestTheSeedDecides(t *testing.T) {
	spec := parse(t, "zipf:drift=5,new=3,users=20,stay=1s,spread=1,size=1kB,requests=2000")
	a, b, c := take(New(spec, 5, 1), 2000), take(New(spec, 5, 1), 2000), take(New(spec, 5, 2), 2000)
	if !slices.Equal(a, b) || slices.Equal(a, c) {
		t.Error("requests must depend on the seed and on nothing else")
	}
}

func TestNewContentTakesTheTopRanksOnTime(t *testing.T) {
	spec := parse(t, "zipf:alpha=1,contents=100,new=2,new-at=0.25,requests=40000")
	fresh := 0.0
	for i, r := range take(New(spec, 1, 1), spec.Requests) {
		if r.Content >= 100 {
			fresh++
			if i < 10000 {
				t.Fatalf("request %d is for new content", i)
			}
		}
	}
	if want := spec.Shares()[0] + spec.Shares()[1]; math.Abs(fresh/30000-want) > 0.01 {
		t.Errorf("new content has %.3f of the requests, want %.3f", fresh/30000, want)
	}
}

func TestAnHourOfChangeHasTheStatedSize(t *testing.T) {
	g := New(parse(t, "zipf:contents=10000,rate=10,drift=0.3,users=5000,stay=2h"), 1000, 1)
	ranks, homes := slices.Clone(g.atRank), slices.Clone(g.homes)
	take(g, 36000)
	same := func(a, b []int32) (share float64) {
		for i := range a {
			if a[i] == b[i] {
				share += 1 / float64(len(a))
			}
		}
		return share
	}
	if got := same(ranks, g.atRank); math.Abs(got-math.Exp(-0.3)) > 0.02 {
		t.Errorf("%.3f of the contents kept their rank", got)
	}
	if got := same(homes, g.homes); math.Abs(got-math.Exp(-0.5)) > 0.02 {
		t.Errorf("%.3f of the users stayed", got)
	}
}

func TestSizesHaveTheStatedMean(t *testing.T) {
	sizes, mean := New(parse(t, "zipf:contents=1e5,size=1MB,spread=1"), 1, 1).Sizes(), 0.0
	for _, size := range sizes {
		mean += float64(size) / 1e5
	}
	if math.Abs(mean/1e6-1) > 0.02 || slices.Max(sizes) < 1e7 {
		t.Errorf("mean %.0f, largest %d", mean, slices.Max(sizes))
	}
}

func TestBadSpecsNameTheSetting(t *testing.T) {
	for text, want := range map[string]string{
		"": "unknown workload", "pareto:a=1": "unknown workload", "zipf:k=1": "it takes alpha,",
		"zipf:alpha":     "not a number",
		"zipf:alpha=NaN": "not a number", "zipf:alpha=-1": "alpha must", "gamma:theta=0": "theta must",
		"zipf:contents=1.5":  "whole number",
		"zipf:contents=1e12": "contents must", "zipf:size=big": "size", "zipf:stay=1m": "needs users",
		"zipf:stay=5": "not a time",
		"zipf:rate=0": "rate must", "zipf:new=2000": "new must", "zipf:drift=1e30": "lower drift",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestFillGivesWhatNextGives(t *testing.T) {
	for _, text := range []string{"zipf", "gamma:users=10", "zipf:drift=50,new=3,requests=1000"} {
		spec, err := Parse(text)
		if err != nil {
			t.Fatal(err)
		}
		one, many, requests := New(spec, 4, 1), New(spec, 4, 1), make([]Request, 1000)
		many.Fill(requests[:300])
		many.Fill(requests[300:])
		for i, got := range requests {
			if want := one.Next(); got != want {
				t.Fatalf("%s: request %d is %v, want %v", text, i, got, want)
			}
		}
	}
}

func TestViewersOfTitlesComeInOrderAndMostLeaveEarly(t *testing.T) {
	spec, err := Parse("titles:contents=500,segments=20,span=10s")
	if err != nil {
		t.Fatal(err)
	}
	views, early := spec.Views(4, 1), 0
	for i, v := range views {
		if v.Time < 0 || v.Time >= spec.Span || i > 0 && v.Time < views[i-1].Time || v.Node >= 4 ||
			v.Title >= 500 || v.Segments < 1 || v.Segments > 20 {
			t.Fatalf("view %d is %+v", i, v)
		}
		if v.Segments < 20 {
			early++
		}
	}
	if len(views) < 1000 || 2*early < len(views) || !slices.Equal(views, spec.Views(4, 1)) {
		t.Errorf("%d views, of which %d end early", len(views), early)
	}
	for _, wrong := range []string{"titles:segments=0", "titles:span=0s", "titles:alpha=1", "titles:contents=1e7"} {
		if _, err := Parse(wrong); err == nil {
			t.Errorf("%s passes", wrong)
		}
	}
}
