package planning

import "huecache/internal/address"

// Ledger is an ISP's own table at an exchange point. A member places only what has
// passed its own threshold, or has been pushed to it.
type Ledger struct {
	// Earned waits for the next plan. It is true for what was pushed, which is fetched at once.
	Earned map[address.Hash]bool
	// counts holds the requests for unplaced content since the timer started.
	counts map[address.Hash]int64
}

// NewLedger returns an empty ledger.
func NewLedger() Ledger {
	return Ledger{Earned: map[address.Hash]bool{}, counts: map[address.Hash]int64{}}
}

// Count adds requests for an unplaced content of the ISP's table, whose limit bounds the ledger too.
func (l Ledger) Count(t *Table, h address.Hash, requests int64) {
	if _, known := l.counts[h]; known || len(l.counts) < t.Limit {
		l.counts[h] += requests
	}
}

// Earn lets the next plan place a content, and reports whether that is news. An exchange
// cannot make a cache fetch what nobody here has asked for.
func (l Ledger) Earn(t *Table, h address.Hash, pushed bool) bool {
	if r, placed := t.Find(h); r == nil || placed || len(l.Earned) >= t.Limit {
		return false
	}
	l.Earned[h] = l.Earned[h] || pushed
	return true
}

// EndTimer earns a place for what has reached the threshold, and returns how many have.
// It gives the other counts to share, and starts all of them anew.
func (l Ledger) EndTimer(t *Table, threshold int64, share func(r *Record, requests int64)) (passed int64) {
	for h, requests := range l.counts {
		if r, placed := t.Find(h); r != nil && !placed && requests < threshold {
			share(r, requests)
		} else if l.Earn(t, h, false) {
			passed++
		}
	}
	clear(l.counts)
	return passed
}

// accountRows bounds what one ISP can make an exchange remember.
const accountRows = 1 << 20

// Account is what an exchange point knows of one ISP.
type Account[K comparable] struct {
	Requests, Pushes int64

	counts map[K]int64 // since the exchange's timer started
	offers map[K]bool
}

// NewAccount returns an empty account.
func NewAccount[K comparable]() *Account[K] {
	return &Account[K]{counts: map[K]int64{}, offers: map[K]bool{}}
}

// Rows counts the contents with a count in this timer.
func (a *Account[K]) Rows() int { return len(a.counts) }

// Add takes a count that the ISP has shared. What the exchange holds is pushed at
// once: the ISP is already fetching it from there, so a copy costs no transit.
func (a *Account[K]) Add(key K, requests int64, held bool) {
	if _, known := a.counts[key]; !known && len(a.counts) >= accountRows {
		return
	}
	a.Requests += requests
	if held {
		a.offer(key)
	} else {
		a.counts[key] += requests
	}
}

func (a *Account[K]) offer(key K) {
	if !a.offers[key] && len(a.offers) < accountRows {
		a.offers[key] = true
		a.Pushes++
	}
}

// EndTimer pushes what has reached the threshold, which it returns for the exchange to
// fetch, and starts every count anew.
func (a *Account[K]) EndTimer(threshold int64) (earned []K) {
	for key, requests := range a.counts {
		if requests >= threshold {
			earned = append(earned, key)
			a.offer(key)
		}
	}
	clear(a.counts)
	return earned
}

// Collect removes and returns pushes that wait for the ISP, at most so many.
func (a *Account[K]) Collect(most int) (keys []K) {
	for key := range a.offers {
		if len(keys) == most {
			break
		}
		keys = append(keys, key)
		delete(a.offers, key)
	}
	return keys
}
