package directory

import (
	"slices"
	"testing"

	"huecache/internal/address"
)

func TestAMissStartsWithThePlanThenTheKeeperThenTheHome(t *testing.T) {
	r := newTitleRow(t, 4, 100*segmentSize)
	r.watch(2, 2, film, 3)
	_, located := segment(film, 0)
	_, other := segment(film+1, 0)
	viaKeeper := []Step{{Kind: AskKeeper, Node: 2, StoredOnly: true}, {Kind: AwaitHome}}
	viaHome := []Step{{Kind: AwaitHome}}
	for name, c := range map[string]struct {
		lookup   Lookup
		unusable bool
		want     []Step
	}{
		"planned":        {lookup: Lookup{Key: located, Planned: true}, want: []Step{{Kind: FollowPlan}}},
		"located":        {lookup: Lookup{Key: located}, want: viaKeeper},
		"not located":    {lookup: Lookup{Key: other}, want: viaHome},
		"keeper is down": {lookup: Lookup{Key: located}, unusable: true, want: viaHome},
		"stale":          {lookup: Lookup{Key: located, Stale: true}, want: viaHome},
		"repeated":       {lookup: Lookup{Key: located}.Repeated(2), want: viaHome},
	} {
		m := r.members[0]
		m.Begin(c.lookup.Key)
		got, _ := m.FirstSteps(c.lookup, func(address.Node) bool { return !c.unusable })
		m.End(c.lookup.Key)
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: the steps are %v, want %v", name, got, c.want)
		}
	}
}

func TestAMissAsksTheHomeAtMostTwice(t *testing.T) {
	answer := &Answer{Sources: []address.Node{3, 2}, Fetcher: 2}
	sources := []Step{{Kind: AskSource, Node: 3, StoredOnly: true}, {Kind: AskSource, Node: 2}}
	first := Lookup{Requested: true}
	if got := answer.Steps(first); !slices.Equal(got, append(sources, Step{Kind: AskHomeAgain, Node: 2})) {
		t.Errorf("the first answer gives %v", got)
	}
	second := first.Repeated(2)
	if got := answer.Steps(second); !slices.Equal(got, sources) || second.Requested {
		t.Errorf("the answer to %+v gives %v", second, got)
	}
	if got := new(Answer).Steps(first); got != nil {
		t.Errorf("an answer without sources gives %v", got)
	}
}
