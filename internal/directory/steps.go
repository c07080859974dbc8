package directory

import "huecache/internal/address"

// A Step is one thing that a miss tries. A miss takes its steps in order until one gives it
// the object, and asks the origin when none is left. The whole order is:
//
//  1. the node that the plan names or, without one, the keeper of a located title;
//  2. the sources that the home names, cheapest first;
//  3. the source that the home names when it is asked a second time.
//
// A cache and the simulator both get their steps from FirstSteps and Answer.Steps.
type Step struct {
	Kind StepKind
	// Node is the one to ask. For AskHomeAgain it is the fetcher that has been tried, if any.
	Node address.Node
	// StoredOnly forbids that node to ask the origin on this one's behalf.
	StoredOnly bool
	// Sequence is that of the answer which has named a source, and 0 for any other step.
	Sequence uint32
}

// StepKind says what a step does.
type StepKind int

// The kinds of step.
const (
	// FollowPlan asks the node that the plan names.
	FollowPlan StepKind = iota
	// AskKeeper asks the keeper of a located title, while the lookup is on its way to the home.
	AskKeeper
	// AwaitHome waits for the answer to the lookup, and goes on with that answer's steps.
	AwaitHome
	// AskSource asks a node that the home has named.
	AskSource
	// AskHomeAgain sends the lookup that Lookup.Repeated returns, and goes on with its first steps.
	AskHomeAgain
)

// FirstSteps returns the steps that a miss starts with, as its lookup goes out. Call it after Begin.
// usable reports whether a request to a keeper is worth sending.
//
// located says that the title has such a keeper. The object may then be offered before Learn
// has the home's answer, and in that case it is kept only where there is room.
func (m *Member) FirstSteps(l Lookup, usable func(keeper address.Node) bool) (steps []Step, located bool) {
	keeper := m.Keeper(l.Title)
	// A keeper's copy expires with this node's, and a repeated lookup has been past the keeper.
	located = keeper != address.AnyNode && !l.Stale && !l.Again && usable(keeper)
	if located {
		m.fetches[l.Object].valued = true
	}
	switch {
	case l.Planned:
		return []Step{{Kind: FollowPlan}}, located
	case located:
		return []Step{{Kind: AskKeeper, Node: keeper, StoredOnly: true}, {Kind: AwaitHome}}, true
	default:
		return []Step{{Kind: AwaitHome}}, false
	}
}

// Steps returns the steps that follow from the answer to a lookup.
func (a *Answer) Steps(l Lookup) (steps []Step) {
	for _, source := range a.Sources {
		steps = append(steps, Step{
			Kind: AskSource, Node: source, StoredOnly: source != a.Fetcher, Sequence: a.Sequence,
		})
	}
	if len(a.Sources) > 0 && !l.Again {
		steps = append(steps, Step{Kind: AskHomeAgain, Node: a.Fetcher})
	}
	return steps
}

// Repeated returns the lookup to send once all the sources of an answer have failed.
// It does not count as another request.
func (l Lookup) Repeated(tried address.Node) Lookup {
	l.Requested, l.Again, l.Tried = false, true, tried
	return l
}
