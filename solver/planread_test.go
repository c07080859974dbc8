package solver_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"huecache/internal/testenv"
	"huecache/solver"
)

// lineOfThree has the nodes a, b and c, each with room for four of twenty contents.
func lineOfThree(t *testing.T) *solver.Problem {
	network, err := solver.NewNetwork(
		[]solver.Node{{Name: "a", Capacity: 4, Egress: true}, {Name: "b", Capacity: 4}, {Name: "c", Capacity: 4}},
		[]solver.Link{{A: 0, B: 1, Delay: 1}, {A: 1, B: 2, Delay: 2}})
	if err != nil {
		t.Fatal(err)
	}
	p := &solver.Problem{Network: network, Objective: solver.SaveTraffic, TransitCost: new(4.0)}
	for k := range int32(20) {
		p.Contents = append(p.Contents, solver.Content{Name: fmt.Sprint("/", k), Size: 1, OriginDelay: 50})
		for node := range int32(3) {
			requests := float64(100*(node+1)/(k+1) + 1)
			p.Demand = append(p.Demand, solver.Demand{Node: node, Content: k, Requests: requests})
		}
	}
	return p
}

// routes lists where each node's requests for each placed content go.
func routes(p *solver.Problem, plan *solver.Plan) map[string]string {
	all, router := map[string]string{}, solver.NewRouter(p, plan)
	for k, holders := range plan.Holders {
		for i := range p.Network.Nodes {
			server, hit := router.Route(i, k)
			if len(holders) > 0 {
				all[fmt.Sprint(p.Contents[k].Name, " from ", i)] = fmt.Sprint(server, hit, holders)
			}
		}
	}
	return all
}

func TestAPlanFileAloneGivesThePlanBack(t *testing.T) {
	p := lineOfThree(t)
	p.MaxStretch = new(2.0)
	for _, strategy := range []solver.Strategy{"auto", "lg", "lgg", "color", "cphr", "hbr"} {
		plan, err := solver.Solve(t.Context(), p, strategy, solver.Options{Colors: 2})
		if err != nil {
			t.Fatal(err)
		}
		written, err := solver.NewPlanFile(p, plan, nil)
		text, errText := json.Marshal(written)
		file, errFile := solver.ReadPlanFile(text)
		if err := errors.Join(err, errText, errFile); err != nil {
			t.Fatal(err)
		}
		again, err := file.Problem.Problem()
		if err != nil {
			t.Fatal(err)
		}
		read, err := file.Plan(again)
		if err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff(routes(p, plan), routes(again, read)); diff != "" {
			t.Errorf("%s (-made +read):\n%s", strategy, diff)
		}
		if diff := cmp.Diff(plan.Colors, read.Colors); diff != "" {
			t.Errorf("%s, colors (-made +read):\n%s", strategy, diff)
		}
	}
}

// script returns a strategy that is a shell script, in a path with a space and capitals.
func script(t *testing.T, body string) solver.Strategy {
	path := filepath.Join(t.TempDir(), "My strategy")
	if err := os.WriteFile(path, []byte("#!/bin/sh\n"+body), 0o755); err != nil {
		t.Fatal(err)
	}
	return solver.Strategy("exec:" + path)
}

func TestTheExampleProgramIsAStrategy(t *testing.T) {
	testenv.Program(t, "python3")
	p := lineOfThree(t)
	// JSON can hold neither name as it is.
	p.Contents[0].Name, p.Contents[1].Name = "\xff", "\xfe"
	strategy := solver.Strategy("exec:" + testenv.Repo("examples", "strategy.py"))
	plan, err := solver.Solve(t.Context(), p, strategy, solver.Options{})
	if err != nil {
		t.Fatal(err)
	}
	for k, holders := range plan.Holders {
		if want := k < 12; len(holders) > 1 || want != (len(holders) == 1) {
			t.Errorf("content %d is at %v; the 12 busiest should have one copy each", k, holders)
		}
	}
	if plan.Strategy != strategy || plan.UpperBound == 0 {
		t.Errorf("strategy %q, bound %v", plan.Strategy, plan.UpperBound)
	}
}

func TestAProgramsPlanIsCheckedLikeAnyOther(t *testing.T) {
	p := lineOfThree(t)
	p.MaxCopies = 1
	for output, want := range map[string]string{
		`{"placement": {"/0": ["a"]}, "upper_bound": 1}`: "",
		`{"placement": {"/0": ["z"]}}`:                   `no node "z"`,
		`{"placement": {"/x": ["a"]}}`:                   `no content "/x"`,
		`{"placement": {"/0": ["a", "b"]}}`:              "limit on copies",
		`{"placement": {"/0": "a"}}`:                     "is no plan",
		`thinking... {"placement": {}}`:                  "standard error",
		`{}`:                                             "no placement",
		``:                                               "is no plan",

		`{"placement": {"/0": ["a"], "/1": ["a"], "/2": ["a"], "/3": ["a"], "/4": ["a"]}}`:      `puts 5 at node "a"`,
		`{"placement": {}, "color_tables": {"a": [{"color": 16, "server": "b"}]}}`:              "impossible color",
		`{"placement": {}, "partitions": [{"last_slice": 4096, "servers": {"a": "b"}}]}`:        "out of range",
		`{"placement": {}, "tags": {"/0": "2"}, "color_tables": {"a": [{"server": "b"}]}}`:      "binary digits",
		`{"placement": {}, "detours": [{"node": "a", "content": "/0", "server": "elsewhere"}]}`: "no node",
	} {
		plan, err := solver.Solve(t.Context(), p, script(t, "echo '"+output+"'"), solver.Options{})
		if want == "" && (err != nil || plan.UpperBound <= 1) {
			t.Errorf("%s: %v, %+v", output, err, plan)
		}
		if want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("%s: %v; want %q", output, err, want)
		}
	}
}

func TestAProgramThatFailsOrHangsMakesNoPlan(t *testing.T) {
	p := lineOfThree(t)
	_, err := solver.Solve(t.Context(), p, script(t, `echo '{"placement": {}}'; exit 3`), solver.Options{})
	if err == nil || !strings.Contains(err.Error(), "exit status 3") {
		t.Errorf("a failure: %v", err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err = solver.Solve(ctx, p, script(t, "exec sleep 600"), solver.Options{})
	if !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a hang: %v", err)
	}
	for name, want := range map[string]string{
		"exec:": "name a program", "exec:./absent": "no program", "exec:doc.go": "a file but no command",
	} {
		if _, err := solver.ParseStrategy(name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
