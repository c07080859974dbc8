package controlplane

import (
	"context"
	"fmt"

	"huecache/internal/address"
	"huecache/internal/control/status"
	"huecache/internal/protocol/nodeapi"
)

// explainWithoutSwitch says whom a cache asks for a URL, where it has no switch to choose for it.
func (l *leader) explainWithoutSwitch(
	ctx context.Context, v *view, place int, url string, name address.Name, known nodeapi.Knowledge,
) *status.Explanation {
	from := v.nodes[place].Name
	e := &status.Explanation{
		URL: url, From: from, Rule: known.Treatment.Rule, Key: name.Key, Hash: name.Hash.String(),
		Class: int(name.Class), Colors: []int{}, Stage: "cache", Node: from,
		Location: l.locate(ctx, v, place, name.Hash, url),
	}
	l.askPlannedHolders(ctx, v, &e.Location, url)
	say := func(format string, args ...any) { e.Why = append(e.Why, fmt.Sprintf(format, args...)) }
	say("%s has no switch, so its cache chooses whom to ask.", from)

	cache := v.Assignment(place)
	content := cache.ContentOf(name, 0)
	for color := range address.MaxColors {
		if content.Mask>>color&1 != 0 {
			e.Colors = append(e.Colors, color)
		}
	}
	_, planned := cache.Hot[name.Hash]
	chosen := cache.Destination(content)
	switch {
	case known.Stored != nil && *known.Stored:
		say("It holds the content, and answers its own clients.")
	case cache.Directory != nil && !planned:
		say("On a miss it asks the home, %s, for the nearest copy.", v.nameOf(chosen))
	case chosen == address.AnyNode || chosen == cache.Node:
		say("The plan names no other node for this content, so a miss goes to the origin.")
	default:
		e.Node = v.nameOf(chosen)
		say("On a miss it asks %s, which the plan has chosen for it.", e.Node)
	}
	if addr := v.ordinaryAddress(e.Node, v.states[from].Listener.Host); addr.IsValid() {
		e.Address = addr.String()
	}
	e.Why = append(e.Why, known.Treatment.Why...)
	return e
}
