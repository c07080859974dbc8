package compile

import (
	"math/rand/v2"
	"testing"

	"huecache/solver"
)

func TestCachesThatShareNothingKeepWhatWasPlanned(t *testing.T) {
	p := randomProblem(t, rand.New(rand.NewPCG(1, 0)))
	plan, err := solver.Solve(t.Context(), p, solver.LG, solver.Options{SkipBound: true})
	if err != nil {
		t.Fatal(err)
	}
	c, copies := New(p, plan, Settings{}), 0
	for content, holders := range plan.Holders {
		for _, node := range holders {
			copies++
			if !c.Assignment(node).Placed[c.Address(content).Hash] {
				t.Errorf("node %d is not told to keep content %d", node, content)
			}
		}
	}
	if copies == 0 {
		t.Error("the plan places nothing")
	}
}
