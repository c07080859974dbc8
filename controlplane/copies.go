package controlplane

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"huecache/internal/address"
	"huecache/internal/control/status"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/units"
)

// answerTimeout bounds the wait for a home's answer.
const answerTimeout = time.Second

// locate says where a content's copies are, and why: by the plan, and by the
// directory of its home as seen from a place.
func (l *leader) locate(ctx context.Context, v *view, from int, h address.Hash, url string) status.Location {
	var at status.Location
	if home := v.Home(from, h); home != address.AnyNode {
		at.Home = v.nameOf(home)
	}
	var known *directory.Explanation
	if v.states[at.Home].Directory {
		x, _ := l.members.ask(ctx, at.Home, &nodeapi.Question{Url: url})
		known, at.HomeSilent = x.Explanation, x.Explanation == nil
	}
	at.Copies = v.plannedCopies(h)
	if known != nil {
		at.Copies = v.addKnownCopies(at.Copies, known.Holders)
		at.Title = v.describeTitle(known.Title, l.rollout.locator.table.Find(h))
	}
	v.nameHolders(&at)
	return at
}

func (v *view) plannedCopies(h address.Hash) (copies []status.Copy) {
	k, placed := v.Find(h)
	if !placed {
		return nil
	}
	for _, j := range v.placement.Plan.Holders[k] {
		c := status.Copy{Node: v.placement.Places[j], Planned: true}
		for i, node := range v.nodes {
			if node != nil && v.Server(i, k) == j {
				c.Serves = append(c.Serves, node.Name)
			}
		}
		copies = append(copies, c)
	}
	return copies
}

// addKnownCopies corrects the plan's copies by all that a home knows.
func (v *view) addKnownCopies(copies []status.Copy, holders []directory.Holder) []status.Copy {
	for i, c := range copies {
		copies[i].Absent = v.states[c.Node].Directory // any other cache tells no home
	}
	for _, holder := range holders {
		name := v.nameOf(holder.Node)
		i := slices.IndexFunc(copies, func(c status.Copy) bool { return c.Node == name })
		if i < 0 {
			i = len(copies)
			copies = append(copies, status.Copy{Node: name})
			for _, id := range holder.Serves {
				copies[i].Serves = append(copies[i].Serves, v.nameOf(id))
			}
		}
		copies[i].Absent, copies[i].Fetching, copies[i].Value = false, holder.Fetching, holder.Value
	}
	return copies
}

// askPlannedHolders has each node that the plan names say whether it has a copy, where no home has.
func (l *leader) askPlannedHolders(ctx context.Context, v *view, at *status.Location, url string) {
	if v.states[at.Home].Directory && !at.HomeSilent {
		return
	}
	var questions sync.WaitGroup
	for i := range at.Copies {
		questions.Go(func() {
			x, _ := l.members.ask(ctx, at.Copies[i].Node, &nodeapi.Question{Url: url, AsksStored: true})
			c := &at.Copies[i]
			c.Absent = x.Stored != nil && !*x.Stored
			c.Why = whyKept(*c, v.objective.String())
		})
	}
	questions.Wait()
}

// nameHolders words each copy, and lists those that are there.
func (v *view) nameHolders(at *status.Location) {
	at.Holders = []string{}
	for i, c := range at.Copies {
		at.Copies[i].Why = whyKept(c, v.objective.String())
		if !c.Absent && !c.Fetching {
			at.Holders = append(at.Holders, c.Node)
		}
	}
}

// describeTitle words what a home knows of a title. located is what the switches follow.
func (v *view) describeTitle(x *directory.TitleExplanation, located directory.Location) *status.Title {
	if x == nil {
		return nil
	}
	t := &status.Title{Bytes: int64(x.Bytes), Keepers: []string{}}
	say := func(format string, args ...any) { t.Why = append(t.Why, fmt.Sprintf(format, args...)) }
	for _, keeper := range located.Keepers {
		t.Keepers = append(t.Keepers, v.nameOf(keeper))
	}
	asked := units.Bytes(x.Bytes).Human()
	switch {
	case len(t.Keepers) > 0:
		say("The title is located, since %s of it have lately been asked for.", asked)
	case x.Bytes < directory.LeastBytes:
		say("The title is not located: %s of it have lately been asked for, and it takes %s.",
			asked, units.Bytes(directory.LeastBytes).Human())
	case slices.ContainsFunc(x.Nodes, func(n directory.TitleNode) bool { return n.Role == directory.Keeper }):
		say("The title has a keeper, but the controller has not located it; see the settings under titles.")
	default:
		say("The title is not located, since no node holds enough of it.")
	}
	for _, n := range x.Nodes {
		name := v.nameOf(n.Node)
		switch n.Role {
		case directory.Keeper:
			say("%s is a keeper: it holds %.0f%% of what is asked for.", name, 100*n.Share)
		case directory.WouldKeep:
			say("%s serves its own viewers, since a copy there is worth keeping.", name)
		case directory.HasCheaperSources:
			say("%s serves its own viewers, since the way through the nearest keeper would cost more.", name)
		default:
			say("%s holds %.0f%% of what is asked for, and is no keeper.", name, 100*n.Share)
		}
	}
	return t
}

func whyKept(c status.Copy, objective string) string {
	why := "its value keeps it"
	switch {
	case c.Absent:
		return "the plan places one, which the first request there will fetch"
	case c.Fetching:
		return "it is being fetched, and may not be kept"
	case c.Planned:
		why = "the plan places it"
	}
	const named = 4
	if len(c.Serves) > named {
		why += fmt.Sprintf("; it is the best source for %d nodes", len(c.Serves))
	} else if len(c.Serves) > 0 {
		why += "; it is the best source for " + strings.Join(c.Serves, ", ")
	}
	if c.Value > 0 {
		unit := map[string]string{"traffic": "bytes on a link", "delay": "ms"}[objective]
		why += fmt.Sprintf("; each byte saves %.3g %s while the caches turn over once", c.Value, unit)
	}
	return why
}

// ask puts a question to a cache, over its session.
func (ms *membership) ask(ctx context.Context, node string, q *nodeapi.Question) (x nodeapi.Knowledge, answered bool) {
	ms.mu.Lock()
	m := ms.nodes[node]
	if m == nil || m.session == nil {
		ms.mu.Unlock()
		return x, false
	}
	s, answer := m.session, make(chan []byte, 1)
	s.asked++
	q.Id, q.Url = s.asked, strings.ToValidUTF8(q.Url, "\uFFFD")
	s.waiting[q.Id] = answer
	ms.mu.Unlock()
	defer func() {
		ms.mu.Lock()
		defer ms.mu.Unlock()
		delete(s.waiting, q.Id)
	}()
	timeout := answerTimeout
	if q.Fetch {
		timeout += nodeinfo.MaxFetchTime
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for directives := s.directives; ; {
		select {
		case directives <- &nodeapi.Directive{Question: q}:
			directives = nil
		case text := <-answer:
			if json.Unmarshal(text, &x) != nil || x.Explanation != nil && len(x.Holders) > int(address.MaxNode) {
				return nodeapi.Knowledge{}, false
			}
			return x, true
		case <-ctx.Done():
			return x, false
		}
	}
}
