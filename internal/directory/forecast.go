package directory

import (
	"slices"

	"huecache/internal/policy/worth"
)

// classBounds sort objects by their longest-lived count. What was asked for once
// has another future than what was asked for often.
var classBounds = [...]float32{1.25, 3.5, 16}

const (
	// ownAtFirst is the share of follow-ups expected at a request's own node, until
	// the requests have shown otherwise.
	ownAtFirst = 0.3
	// priorRequests is the weight of that first guess.
	priorRequests = 5
	// pooledRequests is the weight that all classes together have in the estimate of each.
	pooledRequests = 500
)

// forecast turns counts into rates. It takes each request to be followed by others
// for the same object, over each of worth.Lives, at the same node or anywhere, and
// learns from the requests how many of each kind (a Hawkes process, fitted by
// online expectation-maximisation). So it follows recency where the catalogue turns
// over, frequency where it is steady, and a node's own taste as far as there is one.
type forecast struct {
	classes [len(classBounds) + 1][len(worth.Lives)]evidence
	at      worth.Time
}

// evidence is what has been seen of one class over one life.
type evidence struct {
	// counted is the sum of the objects' counts, and faded what they have lost.
	counted, faded float64
	// anywhere and own are the follow-ups that are put down to those counts.
	anywhere, own float64
}

// weights returns the rates, in requests a turnover, that a count of one stands
// for: over the whole network, and at the node that made it.
func (f *forecast) weights(class uint8) (anywhere, own worth.Fading) {
	const guess = float64(priorRequests) / float64(len(worth.Lives))
	for k, life := range worth.Lives {
		all := evidence{faded: priorRequests, anywhere: guess * (1 - ownAtFirst), own: guess * ownAtFirst}
		for c := range f.classes {
			x := &f.classes[c][k]
			all.faded += x.faded
			all.anywhere += x.anywhere
			all.own += x.own
		}
		x := &f.classes[class][k]
		pooledShare := pooledRequests / all.faded
		exposure := (x.faded + pooledRequests) * float64(life)
		anywhere[k] = float32((x.anywhere + pooledShare*all.anywhere) / exposure)
		own[k] = float32((x.own + pooledShare*all.own) / exposure)
	}
	return anywhere, own
}

// rates overwrites a slice with each peer's expected requests for an object in a turnover.
func (f *forecast) rates(rates []worth.Fading, v *view, e *entry) []worth.Fading {
	anywhere, own := f.weights(e.class)
	anywhere = anywhere.Times(e.total())
	rates = zeroed(rates, len(v.Peers))
	for i := range rates {
		rates[i].Add(v.share(i), &anywhere)
	}
	for k := range e.nodes {
		if i := v.indexOf(e.nodes[k].node); i >= 0 {
			here := e.nodes[k].counts.Times(own)
			rates[i].Add(1, &here)
		}
	}
	return rates
}

// count adds a node's requests to an entry that is up to date, and learns from
// them. The node has the given share of all requests.
func (f *forecast) count(e *entry, n *interest, share, requests float32) {
	f.leave(e, e.at)
	anywhere, own := f.weights(e.class)
	anywhere = anywhere.Times(e.total())
	own = own.Times(n.counts)
	rate := float64(share*anywhere.Sum() + own.Sum())
	for k := range n.counts {
		x := &f.classes[e.class][k]
		if rate > 0 {
			x.anywhere += float64(requests) * float64(share*anywhere[k]) / rate
			x.own += float64(requests) * float64(own[k]) / rate
		}
		n.counts[k] += requests
	}
	f.enter(e)
}

// infer gives a node without counts the fewest that could make its copy worth a value.
func (f *forecast) infer(e *entry, n *interest, value worth.Fading, originCost float32) {
	f.leave(e, e.at)
	anywhere, own := f.weights(uint8(len(classBounds)))
	for k := range n.counts {
		n.counts[k] = min(value[k]/((anywhere[k]+own[k])*max(originCost, 1)), maxAmount)
	}
	f.enter(e)
}

// leave takes an entry that is up to date out of its class.
func (f *forecast) leave(e *entry, now worth.Time) {
	f.age(now)
	for k, count := range e.total() {
		x := &f.classes[e.class][k]
		x.counted = max(0, x.counted-float64(count))
	}
}

func (f *forecast) enter(e *entry) {
	total := e.total()
	class, _ := slices.BinarySearch(classBounds[:], total[len(total)-1])
	e.class = uint8(class)
	for k, count := range total {
		f.classes[class][k].counted += float64(count)
	}
}

// age fades the counts, and forgets the evidence with the longest life.
func (f *forecast) age(now worth.Time) {
	if now == f.at {
		return
	}
	left := worth.Decay(now - f.at)
	kept := float64(left[len(left)-1])
	for class := range f.classes {
		for k := range left {
			x := &f.classes[class][k]
			lost := x.counted * float64(1-left[k])
			*x = evidence{x.counted - lost, x.faded*kept + lost, x.anywhere * kept, x.own * kept}
		}
	}
	f.at = now
}
