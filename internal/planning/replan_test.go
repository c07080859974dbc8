package planning

import (
	"errors"
	"slices"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/solver"
)

// twoNodeRound has four contents of 10 bytes, each asked for 100 times at both nodes, one that cannot
// be cached, and room for one content at each node.
func twoNodeRound(t *testing.T, s *Settings) Round {
	t.Helper()
	nodes := []solver.Node{{Name: "a", Capacity: 10, Egress: true}, {Name: "b", Capacity: 10}}
	network, err := solver.NewNetwork(nodes, []solver.Link{{A: 0, B: 1, Delay: 1}})
	if err != nil {
		t.Fatal(err)
	}
	start := time.Unix(0, 0)
	demand := &Demand{Table: NewTable(100, start), HalfLife: time.Hour}
	for k, size := range []int64{10, 10, 10, 10, 0} {
		for node := range address.Node(2) {
			demand.Count(node, address.Name{Hash: address.Hash(k + 1)}, "", size, 100, start)
		}
	}
	return Round{
		Problem: &solver.Problem{Network: network},
		Demand:  s.Take(demand, start.Add(100*time.Second), []float64{10, 10}),
		Place:   func(node address.Node) (int, bool) { return int(node), true },
		Content: func(r *Record) solver.Content {
			return solver.Content{Hash: uint64(r.Hash), Size: float64(r.Size), OriginDelay: 20}
		},
	}
}

func TestOnlyTheTransitShareIsRaised(t *testing.T) {
	share := &Settings{Strategy: solver.Auto, TransitShare: new(0.1)}
	outcome, err := share.Replan(t.Context(), twoNodeRound(t, share))
	if err != nil || outcome.NeededShare < 0.5 || outcome.NeededShare > 0.51 {
		t.Errorf("half of the traffic fits the caches, and the share gives %+v, %v", outcome, err)
	}

	rate := &Settings{Strategy: solver.Auto, TransitRate: 1}
	_, err = rate.Replan(t.Context(), twoNodeRound(t, rate))
	if needed, ok := NeededTransit(err); !ok || needed < 4000 || needed > 4100 {
		t.Errorf("4000 bytes must come from the origin, and the rate gives %v", err)
	}

	copies := &Settings{Strategy: solver.Color, Options: solver.Options{Colors: 1}, TransitShare: new(0.1)}
	round := twoNodeRound(t, copies)
	round.Problem.MaxCopies = 1
	_, err = copies.Replan(t.Context(), round)
	if _, infeasible := errors.AsType[*solver.InfeasibleError](err); !infeasible {
		t.Errorf("one color makes two copies, and a limit of one gives %v", err)
	}
}

func TestAPlanCoversWhatIsCacheableAndAtAnExchangeEarned(t *testing.T) {
	s := &Settings{Strategy: solver.Auto, PlanAlone: true}
	for atExchange, want := range map[bool][]uint64{false: {1, 2, 3, 4}, true: {2, 3}} {
		round := twoNodeRound(t, s)
		round.AtExchange = atExchange
		round.Earned = map[address.Hash]bool{2: true, 3: false, 5: true}
		if _, err := s.Replan(t.Context(), round); err != nil {
			t.Fatal(err)
		}
		var got []uint64
		for _, c := range round.Problem.Contents {
			got = append(got, c.Hash)
		}
		if !slices.Equal(got, want) {
			t.Errorf("at an exchange %t: the plan covers %v, want %v", atExchange, got, want)
		}
	}
}

func TestOnlyAutoWithoutLimitsPlansTheHotSet(t *testing.T) {
	hot := Settings{Strategy: solver.Auto}
	if room := hot.Room([]float64{100}); !hot.PlansHotSet() || room[0] != 100*HotShare {
		t.Errorf("auto may fill %v of 100", room)
	}
	for _, whole := range []Settings{
		{Strategy: solver.Color},
		{Strategy: solver.Auto, PlanAlone: true},
		{Strategy: solver.Auto, TransitShare: new(1.0)},
		{Strategy: solver.Auto, TransitRate: 1},
		{Strategy: solver.Auto, LinkLimits: true},
	} {
		if room := whole.Room([]float64{100}); whole.PlansHotSet() || room[0] != 100 {
			t.Errorf("%+v may fill %v of 100", whole, room)
		}
	}
}
