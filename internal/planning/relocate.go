package planning

import (
	"cmp"
	"fmt"
)

// Method is a way to send requests to a content's new place.
type Method string

// The relocation methods.
const (
	ByProxy Method = "proxy"  // give the new address to each proxy that knows the old one
	ByRule  Method = "rule"   // override the old address with a rule in the switches
	Hybrid  Method = "hybrid" // for each content, whichever takes fewer operations
)

// ParseMethod reads a method's name.
func ParseMethod(s string) (Method, error) {
	if m := Method(s); m == ByProxy || m == ByRule || m == Hybrid {
		return m, nil
	}
	return "", fmt.Errorf("unknown relocation method %q; use proxy, rule or hybrid", s)
}

// Move is what relocating one content would touch. Updating one proxy or one
// switch is one operation.
type Move struct {
	Proxies  int // updated under ByProxy
	Switches int // updated under ByRule
	// RuleCost is what Hybrid counts a switch's operation as, in those of a proxy; 0 means 1.
	RuleCost float64
}

// Choose resolves Hybrid to ByProxy or ByRule. A tie goes to the proxies, which
// use no table space.
func (m Method) Choose(move Move) Method {
	switch {
	case m != Hybrid:
		return m
	case float64(move.Switches)*cmp.Or(move.RuleCost, 1) < float64(move.Proxies):
		return ByRule
	}
	return ByProxy
}

// Operations totals what a series of moves costs under each method.
type Operations struct {
	Moves  int64 `json:"moves"`
	Proxy  int64 `json:"proxy"`
	Rule   int64 `json:"rule"`
	Hybrid int64 `json:"hybrid"`
	// HybridByRule counts the moves for which Hybrid chose a rule.
	HybridByRule int64 `json:"hybrid_moves_by_rule"`
}

// Add counts one move.
func (o *Operations) Add(move Move) {
	o.Moves++
	o.Proxy += int64(move.Proxies)
	o.Rule += int64(move.Switches)
	if Hybrid.Choose(move) == ByRule {
		o.Hybrid += int64(move.Switches)
		o.HybridByRule++
	} else {
		o.Hybrid += int64(move.Proxies)
	}
}
