package cache

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"huecache/internal/cache/observe"
	"huecache/internal/cache/target"
	"huecache/internal/inputs/rules"
	"huecache/internal/protocol/nodeinfo"
)

// rulesFile has the rules under which the store was filled. It is in the first directory.
const rulesFile = "rules"

// followRules ties the rules to the store, and rereads the node's own file until ctx ends.
func (n *Node) followRules(ctx context.Context, resolver *target.Resolver, meter *observe.Meter) {
	c := n.config
	n.rules.Remember(rules.Store{
		File: filepath.Join(c.Dir, rulesFile), Bases: resolver.Bases, Logger: meter.Logger, Now: c.Now,
	})
	if c.Rules != "" {
		logWarnings(meter, n.rules.Current())
		go rules.Follow(ctx, func() *rules.Source { return n.rules }, logRules(meter))
	}
}

func logWarnings(meter *observe.Meter, set *rules.Set) {
	for _, warning := range set.Warnings() {
		meter.Logger.Warn("a rule is hidden", "warning", warning)
	}
}

func logRules(meter *observe.Meter) func(*rules.Set, error) {
	return func(set *rules.Set, err error) {
		if err != nil {
			meter.Error("the rules are refused, and the old ones stay", "error", err)
		} else {
			meter.Info("the rules are loaded", "rules", set.Len(), "digest", set.Digest())
			logWarnings(meter, set)
		}
	}
}

// takeRules applies the controller's rules. A refusal leaves the rest of an assignment in force.
func (n *Node) takeRules(packed []byte) {
	var objection error
	if n.config.IgnoreQuery {
		objection = errors.New("the controller's rules and --store-ignore-query exclude each other; drop the flag")
	}
	if tried, err := n.rules.Give(packed, objection); tried {
		logRules(n.handler.Meter)(n.rules.Current(), err)
	}
}

// Rules returns those in force, which may be nil.
func (n *Node) Rules() *rules.Set { return n.rules.Current() }

func (n *Node) rulesState() nodeinfo.RulesState {
	set := n.Rules()
	state := nodeinfo.RulesState{Digest: set.Digest(), Count: set.Len(), Own: n.config.Rules != ""}
	if err := n.rules.Refused(); err != nil {
		state.Refused = err.Error()
	}
	return state
}

// Treatment tells which rule applies to an origin URL, and why its response is or is not stored.
func (n *Node) Treatment(url string) nodeinfo.Treatment {
	x := n.handler.Treatment(url)
	if err := n.rules.Refused(); err != nil {
		x.Why = append(x.Why, fmt.Sprintf("The node keeps its old rules, for the new ones are refused: %v.", err))
	}
	return x
}
