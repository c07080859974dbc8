package reproduce

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/floats"

	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/workload"
	"huecache/internal/simulator/sim"
	"huecache/solver"
)

const (
	accessDelay = 1.0 // ms, between a switch and its cache
	// internetDelay is the difference between the diagonals of Tables 4 and 6.
	internetDelay = 82.0
	hitDelay      = 9.39 // the diagonal of Table 6
)

var (
	ispNodes = []string{"1A", "2A", "3A", "4A", "5A"}
	ispLinks = []topology.Link{{A: 0, B: 1, DelayMS: 5}, {A: 1, B: 2, DelayMS: 10},
		{A: 2, B: 4, DelayMS: 7}, {A: 3, B: 4, DelayMS: 3}, {A: 0, B: 3, DelayMS: 1}}
	ispWorkload = workload.Spec{Shape: workload.Zipf, Contents: 2, Requests: 2000, Rate: 1, Size: 1}
	ispTable3   = []float64{26, 35, 43, 25, 28}
	// ispDelays are Tables 4 to 6: ms by site and client, at 0, 50 and 100% of
	// hits. Table 6 has no row for 5A.
	ispDelays = [][][]float64{
		{
			{91.54, 101.95, 114.43, 93.64, 99.88}, {101.95, 91.55, 112.36, 104.05, 110.28},
			{114.43, 112.36, 91.55, 112.36, 106.12},
			{93.58, 103.96, 112.31, 91.5, 97.72}, {99.88, 110.28, 106.12, 97.8, 91.55},
		},
		{
			{50.47, 58.18, 67.42, 52.02, 56.64}, {58.18, 50.47, 65.89, 59.73, 64.35},
			{67.42, 65.89, 50.47, 65.89, 61.26},
			{52.06, 59.68, 65.86, 50.44, 55.06}, {56.64, 64.35, 61.26, 55.1, 50.47},
		},
		{
			{9.39, 14.41, 20.42, 10.4, 13.4}, {14.41, 9.39, 19.42, 15.41, 18.42}, {20.42, 19.42, 9.39, 19.42, 16.41},
			{10.54, 15.41, 19.42, 9.39, 12.4},
		},
	}
)

func interISP(ctx context.Context, in Inputs, r *Result) error {
	network, err := graph(len(ispNodes), ispLinks).Network(2, 0, nil)
	if err != nil {
		return err
	}
	for site, name := range ispNodes {
		total := network.TotalDelay([]int{site}, nil) + accessDelay*float64(len(ispNodes))
		r.Figures = append(r.Figures, Figure{
			"Table 3: total delay of " + name, fmt.Sprint(ispTable3[site], " ms"),
			fmt.Sprint(total, " ms"), fmt.Sprintf("%+g ms", total-ispTable3[site]), &total,
		})
	}
	for held, table := range ispDelays {
		var paper, ours []float64
		worst := 0.0
		for site, row := range table {
			delays, err := replayThrough(ctx, site, held)
			if err != nil {
				return err
			}
			paper = append(paper, floats.Sum(row))
			ours = append(ours, floats.Sum(delays))
			worst = max(worst, floats.Distance(row, delays, math.Inf(1)))
		}
		r.same(fmt.Sprintf("Table %d: sites from best to worst, %d%% hits", 4+held, 50*held),
			ranking(paper), ranking(ours))
		r.number(fmt.Sprintf("largest difference from a cell of Table %d", 4+held), "%.1f ms", worst)
	}
	p := sim.FromWorkload(ispWorkload, indexes(0, len(ispNodes)), 1).Problem(network, internetDelay)
	p.MaxCopies = 1
	sites, _, err := network.Sites(ctx, 1, nil)
	if err != nil {
		return err
	}
	r.same("the site that `huecache site` picks", "4A", ispNodes[sites[0]])
	plan, err := solver.Solve(ctx, p, solver.Auto, solver.Options{})
	if err != nil {
		return err
	}
	r.same("where auto puts a content's only copy", "4A", ispNodes[plan.Holders[0][0]])
	r.note("Calibrated on the diagonals of Tables 4 and 6: a hit at the client's own node takes 9.39 ms, and a miss " +
		"82 ms more. The other cells are replayed. Table 6 has no row for 5A.")
	r.note("Misses do not reproduce: in the paper the way to the site counts twice on a miss, and here once. " +
		"The order follows from the links' delays in any such model, so it is weak evidence.")
	return exchange(ctx, in, r, sites[0])
}

// replayThrough sends each node's requests through one site, which has room for so many
// of the two contents, and returns each node's mean delay.
func replayThrough(ctx context.Context, site, room int) (delays []float64, _ error) {
	network, err := graph(len(ispNodes), ispLinks).Network(0, 0, nil)
	if err != nil {
		return nil, err
	}
	network.Nodes[site].Capacity = float64(room) + 0.5
	plan := &solver.Plan{
		Holders:    make([][]int, ispWorkload.Contents),
		Partitions: []solver.Partition{{Last: solver.Slices - 1, Servers: slices.Repeat([]int{site}, len(ispNodes))}},
	}
	for client := range ispNodes {
		result, err := sim.Run(ctx, network, sim.FromWorkload(ispWorkload, []int{client}, 1),
			sim.Settings{Strategy: sim.Strategy(solver.CPHR), Plan: plan, OriginDelay: internetDelay, Warmup: 0.1})
		if err != nil {
			return nil, err
		}
		delays = append(delays, hitDelay+result.MeanDelayMS)
	}
	return delays, nil
}

func ranking(delays []float64) string {
	names := slices.Clone(ispNodes[:len(delays)])
	slices.SortFunc(names, func(a, b string) int {
		return cmp.Compare(delays[slices.Index(ispNodes, a)], delays[slices.Index(ispNodes, b)])
	})
	return strings.Join(names, " ")
}

func (r *Result) same(name, paper, ours string) {
	r.text(name, paper, ours, map[bool]string{true: "none", false: "differs"}[paper == ours])
}
