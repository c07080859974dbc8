package controlplane

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"huecache/internal/control/compile"
	"huecache/internal/dataplane/steer"
	"huecache/solver"
)

// givePlan writes the file of plan.file.
func (r *rig) givePlan(text []byte) {
	if r.config.Plan.File == "" {
		r.config.Plan.File = filepath.Join(r.TempDir(), "plan.json")
	}
	r.must(os.WriteFile(r.config.Plan.File, text, 0o600))
}

// offlinePlan plans for the rig's network as `huecache plan` does.
func (r *rig) offlinePlan(strategy solver.Strategy) (*solver.Problem, *solver.Plan, *solver.PlanFile) {
	n, err := newNetwork(r.config)
	r.must(err)
	var capacities []float64
	for _, node := range r.config.Nodes {
		capacities = append(capacities, float64(node.Capacity))
	}
	p := n.problem(n.withCapacities(capacities))
	for k := range int32(30) {
		p.Contents = append(p.Contents, solver.Content{Name: objectURL(int(k)), Size: objectSize, OriginDelay: 50})
		for node := range int32(len(capacities)) {
			p.Demand = append(p.Demand, solver.Demand{Node: node, Content: k, Requests: float64(900 / (k + 1))})
		}
	}
	plan, err := solver.Solve(r.ctx, p, strategy, solver.Options{Colors: 2})
	r.must(err)
	file, err := solver.NewPlanFile(p, plan, nil)
	r.must(err)
	return p, plan, file
}

func entryLines(t *steer.Tables) (lines []string) {
	for e := range t.Entries() {
		text, _ := json.Marshal(e.Action)
		lines = append(lines, e.Key.String()+string(text))
	}
	slices.Sort(lines)
	return lines
}

func TestAGivenPlanIsServedWithTheEntriesThatThePlannerWrites(t *testing.T) {
	t.Parallel()
	for _, strategy := range []solver.Strategy{solver.Auto, solver.HA, solver.Color, solver.CPHR} {
		t.Run(string(strategy), func(t *testing.T) {
			t.Parallel()
			r := newRig(t, 3, 4)
			r.speaks = true
			problem, plan, file := r.offlinePlan(strategy)
			text, err := json.Marshal(file)
			r.must(err)
			r.givePlan(text)
			r.start()
			configured, _, err := GivenPlan(r.config, file)
			r.must(err)
			alone := compile.New(problem, plan, compile.PlannedSettings(problem, plan))
			for id, s := range r.switches {
				for name, compiler := range map[string]*compile.Compiler{"configured": configured, "alone": alone} {
					want, _ := compiler.Tables(id - 1)
					if diff := cmp.Diff(entryLines(want), entryLines(s.tables())); diff != "" {
						t.Errorf("switch %d (-%s +served):\n%s", id, name, diff)
					}
				}
			}
			for k, holders := range plan.Holders {
				for _, j := range holders {
					if plan.SteersByContent() && !r.caches[j+1].current().Placed[hashOf(k)] {
						t.Errorf("cache %d is not told to keep object %d", j+1, k)
					}
				}
			}
		})
	}
}

func TestAGivenPlanIsNeverReplacedButByAReload(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 3)
	r.config.Plan.Manual = false
	r.config.Period.Min, r.config.Period.Increase = time.Second, time.Second
	r.givePlan([]byte(`{"placement": {"http://origin.test/0": ["n2"]}}`))
	r.start()
	r.expectRoute(1, 0, steer.Content, 2)
	if !r.leader.Load().rollout.current().Plan.Manual {
		t.Error("the planner's schedule is on")
	}
	r.givePlan([]byte(`{"placement": {"http://origin.test/0": ["n1"]}}`))
	r.must(r.Reload(r.config))
	r.wait()
	r.expectRoute(2, 0, steer.Content, 1)

	r.config.Nodes = slices.Clone(r.config.Nodes)
	r.config.Nodes[1].NoCache = true
	for text, want := range map[string]string{
		`{"placement": {"/a": ["n7"]}}`:   `no node "n7"`,
		`{"placement": {"/a": ["n2"]}}`:   "has no cache here",
		"{\n\"placement\": [\n":           "plan.json:2",
		`{"version": 2, "placement": {}}`: "upgrade",
	} {
		r.givePlan([]byte(text))
		if err := r.Reload(r.config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v; want %q", text, err, want)
		}
	}
	r.expectRoute(2, 0, steer.Content, 1)
}
