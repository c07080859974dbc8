package controlplane

import (
	"cmp"
	"context"
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"huecache/internal/address"
	"huecache/internal/control/status"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/solver"
)

func (a api) Explain(ctx context.Context, r *nodeapi.ExplainRequest) (*nodeapi.Document, error) {
	return a.answer(ctx, func(l *leader) (any, error) {
		e, err := l.explain(ctx, r.Url, r.From)
		if err != nil || !r.Fetch {
			return e, err
		}
		// The fetch comes second, so that the explanation is of the state that it has met.
		e.Fetched = l.fetchAt(ctx, e.From, r.Url)
		return e, nil
	})
}

// fetchAt has a node's cache request a URL.
func (l *leader) fetchAt(ctx context.Context, node, url string) *nodeinfo.Fetched {
	known, answered := l.members.ask(ctx, node, &nodeapi.Question{Url: url, Fetch: true})
	if known.Fetched != nil {
		return known.Fetched
	}
	failed := &nodeinfo.Fetched{Steps: []nodeinfo.Step{}, Problem: "its cache does not answer the controller"}
	if answered {
		failed.Problem = "its cache is a stock cache or of an older release, and cannot fetch on request"
	}
	return failed
}

// explain makes a URL's address as a node's proxy would, and reads from that
// node's switch what it does with it.
func (l *leader) explain(ctx context.Context, url, from string) (*status.Explanation, error) {
	v := l.rollout.current()
	place, err := v.findNode(from)
	if err != nil {
		return nil, fmt.Errorf("--from: %w", err)
	}
	if !strings.Contains(url, "://") {
		return nil, fmt.Errorf("%.100q is no URL; give the origin's, such as https://origin.example/a.mp4", url)
	}
	// The node's rules may store the URL as another, and the content is named after that.
	known, _ := l.members.ask(ctx, v.nodes[place].Name, &nodeapi.Question{Url: url, AsksStored: true})
	name, err := v.namer.Name(cmp.Or(known.Treatment.StoredAs, url))
	if err != nil {
		return nil, err
	}
	if !v.nodes[place].hasSwitch() {
		return l.explainWithoutSwitch(ctx, v, place, url, name, known), nil
	}
	dst := address.Content{Class: name.Class, Hash: name.Hash}
	k, placed := v.Find(name.Hash)
	if placed {
		dst.Mask = v.Address(k).Mask
		if server, ok := v.Via(place)[k]; ok && v.Proxied() {
			dst.Node = v.nodes[server].ID
		}
	}
	d, tables, err := l.rollout.decide(ctx, v.nodes[place].Name, dst)
	if err != nil {
		return nil, err
	}
	e := &status.Explanation{
		URL: url, From: v.nodes[place].Name, Rule: known.Treatment.Rule, Key: name.Key, Hash: name.Hash.String(),
		Class: int(name.Class), Colors: []int{},
		Address: v.network.Site.Addr(dst).String(), Stage: d.Stage.String(), Node: v.nameOf(d.Node),
		Location: l.locate(ctx, v, place, name.Hash, url),
	}
	l.askPlannedHolders(ctx, v, &e.Location, url)
	for color := range address.MaxColors {
		if dst.Mask>>color&1 != 0 {
			e.Colors = append(e.Colors, color)
		}
	}
	e.Why = v.reasons(place, dst, d, tables, l.rollout.locator.table.Find(name.Hash))
	if d.Stage == steer.Pool && d.Node != v.nodes[place].ID && len(v.placement.Rules[k].Former) > 0 {
		there, _, err := l.rollout.decide(ctx, e.Node, dst)
		if err == nil && there.Stage == steer.Content {
			e.Why = append(e.Why, fmt.Sprintf("The content has moved: "+
				"a temporary rule at %s sends the connection on to %s.", e.Node, v.nameOf(there.Node)))
			e.Node = v.nameOf(there.Node)
		}
	}
	if known.Stored != nil && *known.Stored {
		e.Why = append(e.Why, fmt.Sprintf("%s holds the content, "+
			"so its proxy answers its own clients without asking the switch.", e.From))
	}
	e.Why = append(e.Why, known.Treatment.Why...)
	return e, nil
}

// decide reads a switch over the session that also writes it.
func (r *rollout) decide(ctx context.Context, node string, dst address.Content) (steer.Decision, *steer.Tables, error) {
	link := r.progress(node)
	if link.client == nil {
		return steer.Decision{}, nil, fmt.Errorf("the switch of %q cannot be read: %s", node, link.lag(1))
	}
	return link.client.Decide(ctx, dst)
}

func (n *network) nameOf(id address.Node) string {
	if place, ok := n.byID[id]; ok {
		return n.nodes[place].Name
	}
	return fmt.Sprint("node ", id)
}

// reasons puts a switch's decision into sentences.
func (v *view) reasons(
	place int, dst address.Content, d steer.Decision, t *steer.Tables, title directory.Location,
) (why []string) {
	say := func(format string, args ...any) { why = append(why, fmt.Sprintf(format, args...)) }
	id := d.Node
	if d.Replaced != address.AnyNode {
		id = d.Replaced
	}
	chosen := v.nameOf(id)
	k, placed := v.Find(dst.Hash)
	switch d.Stage {
	case steer.Content:
		say("The content table sends this hash to %s.", chosen)
		if slices.Contains(title.Keepers, id) {
			say("That is the nearest node that keeps the title.")
		} else if server, ok := v.byID[id]; ok && placed && v.Server(place, k) == server && server != place {
			hit, miss := v.Costs(place, server, k)
			cost := fmt.Sprintf("a miss costs %.3g ms", miss)
			if v.objective == solver.SaveTraffic {
				cost = fmt.Sprintf("a byte from it costs %.3g, and one from the origin %.3g", hit, miss)
			}
			say("That is the copy that the plan chose for this node, %.3g ms away; %s.",
				v.graph.Delay(place, server), cost)
		}
	case steer.Pool:
		say("The proxy names %s in the address, and no content entry overrides it.", chosen)
	case steer.Color:
		rules := slices.SortedFunc(slices.Values(t.Colors),
			func(a, b steer.ColorRule) int { return int(b.Priority - a.Priority) })
		first := slices.IndexFunc(rules, func(r steer.ColorRule) bool { return dst.Mask&r.Mask == r.Value })
		say("Color %d is the nearest that the tag has (rule %d of %d), and %s serves it.",
			bits.TrailingZeros16(uint16(rules[first].Mask)), first+1, len(rules), chosen)
	case steer.Partition:
		say("Slice %#03x of class %d lies in a partition of %s.", steer.SliceOf(dst.Hash), dst.Class, chosen)
		switch home := v.Home(place, dst.Hash); {
		case home == address.AnyNode:
		case !v.states[v.nameOf(home)].Directory:
			say("That is its home, which keeps no directory: it serves the content itself, from the origin if need be.")
		case home == id && id != v.nodes[place].ID:
			say("That is its home, which serves it, names the nearest copy, or lets one node fetch it for all.")
		default:
			say("That is the viewers' nearest cache. On a miss it asks the home, %s, for the nearest copy.",
				v.nameOf(home))
		}
	default:
		say("No entry matches, so %s asks the origin and the switch reports a miss.", chosen)
		switch {
		case !placed:
			say("The plan places this content nowhere.")
		case v.Server(place, k) == solver.None:
			say("No copy that is up is a better choice than the origin.")
		case v.Steers(place, dst.Hash):
			say("The content is placed, so that report will install an entry.")
		}
	}
	if d.Replaced != address.AnyNode {
		state := "down"
		if t.Nodes[d.Replaced] {
			state = "draining"
		}
		say("%s is %s, so the failover table sends new connections to %s.", chosen, state, v.nameOf(d.Node))
	}
	if dscp, ok := t.DSCP[dst.Class]; ok {
		say("Class %d is marked with DSCP %d.", dst.Class, dscp)
	}
	return why
}
