package controlplane

import (
	"context"
	"encoding/json"

	"huecache/internal/control/compile"
	"huecache/internal/control/status"
	"huecache/internal/inputs/rules"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
)

func (n *network) readRules() (err error) {
	if n.Rules != "" {
		n.rulesFile, err = rules.Open(n.Rules)
		if err != nil {
			return at("rules").errorf("%w", err)
		}
	}
	return nil
}

// followRules rolls each change of the rules file out, until ctx ends. It also runs on standby.
func (c *Controller) followRules(ctx context.Context) {
	c.logHiddenRules(c.network.Load().rulesFile.Current())
	rules.Follow(ctx, func() *rules.Source { return c.network.Load().rulesFile }, func(set *rules.Set, err error) {
		if err != nil {
			c.log.Error("the rules are refused, and the old ones stay", "error", err)
			return
		}
		c.log.Info("the rules are loaded", "rules", set.Len(), "digest", set.Digest())
		for _, loss := range set.Losses() {
			c.log.Warn("the new rules discard stored objects", "change", loss)
		}
		c.logHiddenRules(set)
		c.reload.Lock()
		defer c.reload.Unlock()
		if l := c.leader.Load(); l != nil {
			l.rollout.publish(func(*view) {})
		}
	})
}

func (c *Controller) logHiddenRules(set *rules.Set) {
	for _, warning := range set.Warnings() {
		c.log.Warn("a rule is hidden", "warning", warning)
	}
}

// hasRules reports whether a set would change nothing at the cache that has sent a report.
func hasRules(r *nodeapi.Report, set *rules.Set) bool {
	var health nodeinfo.Health
	return json.Unmarshal(r.Health, &health) != nil || health.Rules.Own || health.Rules.Digest == set.Digest()
}

// describeRules compares the rules of the caches in a status that has its nodes. The caller holds mu.
func (ms *membership) describeRules(s *status.Status, v *view) {
	set := v.rulesFile.Current()
	s.Rules = nodeinfo.RulesState{Digest: set.Digest(), Count: set.Len()}
	if err := v.rulesFile.Refused(); err != nil {
		s.Rules.Refused = quote(err.Error())
	}
	var compared []*status.Node
	sharers := map[string]int{}
	for i := range s.Nodes {
		row := &s.Nodes[i]
		if m := ms.nodes[row.Name]; m.state() != compile.Down && !m.Plain {
			row.Rules = m.measured().Rules
			row.Rules.Digest, row.Rules.Refused = quote(row.Rules.Digest), quote(row.Rules.Refused)
			if row.Rules.Own || row.Cache == status.Current { // or its rules may be on their way
				compared = append(compared, row)
				sharers[row.Rules.Digest]++
			}
		}
	}
	wanted, most := set.Digest(), 0
	for _, row := range compared {
		if digest := row.Rules.Digest; set == nil && digest != "" && sharers[digest] > most {
			wanted, most, s.RulesOf = digest, sharers[digest], row.Name
		}
	}
	for _, row := range compared {
		row.RulesDiffer = row.Rules.Digest != wanted
	}
}
