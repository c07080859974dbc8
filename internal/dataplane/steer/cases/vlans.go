package cases

import (
	"fmt"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
)

// leastTagged is the shortest tagged frame that Linux hands to BMv2.
const leastTagged = 20

// someTags has none, one with a priority, and two of either kind.
var someTags = []steer.Tags{
	{},
	{steer.NewTag(steer.TypeVLAN, 5<<13|7)},
	{steer.NewTag(steer.TypeQinQ, 100), steer.NewTag(steer.TypeVLAN, 4094)},
	{steer.NewTag(steer.TypeVLAN, 1), steer.NewTag(steer.TypeVLAN, 2)},
}

// onVLANs is a step whose frame comes with some tags. If it is forwarded, it leaves with
// those of its route, and otherwise with its own.
func (s step) onVLANs(in, out steer.Tags) step {
	s.in = tagged(s.in, in)
	switch s.want.Verdict {
	case model.Forward:
		s.want.Frame = tagged(s.want.Frame, out)
	case model.Pass, model.Reply:
		s.want.Frame = tagged(s.want.Frame, in)
	}
	return s
}

func (s *suite) vlans() {
	for _, out := range someTags[:3] {
		steps := []step{change(func(t *steer.Tables) {
			for pool, route := range t.Routes {
				route.Tags = out
				t.Routes[pool] = route
			}
		})}
		for _, in := range someTags {
			for _, untagged := range s.everyWay() {
				steps = append(steps, untagged.onVLANs(in, out))
			}
		}
		s.add(fmt.Sprintf("VLANs, with routes tagged %q", out), steps...)
	}
	one, two := someTags[1], someTags[2]
	p := s.placed()
	s.add("a connection keeps its node on any VLAN",
		goesInTunnel(p, 2, steer.Content).onVLANs(one, steer.Tags{}), moveTo(3),
		goesInTunnel(p.flagged(ack), 2, steer.Pinned).onVLANs(two, steer.Tags{}))
	whole := s.placed().frame()
	s.add("tags that are not steered",
		passes(tagged(tagged(whole, one), two), steer.VLAN),
		passes(tagged(whole, one)[:leastTagged], steer.VLAN), passes(tagged(whole, two)[:leastTagged], steer.VLAN),
		passes(tagged(whole[:33], one), steer.VLAN), passes(tagged(whole[:33], two), steer.VLAN),
		passes(tagged(whole[:34], two), steer.Other))
}

// everyWay has a step for each way through the pipeline.
func (s *suite) everyWay() []step {
	p, away, whole := s.placed(), s.syn(address.Content{Hash: placedAway}), s.placed().frame()
	content := address.Content{Hash: placed}
	reply := s.tcp(Site.Addr(content), Site.Source(3)).flagged(ack)
	content.Node = self
	replyTunnel := reply.hopped().tunnel(self, reply.dst).with(func(p *pkt) { p.src = Site.Addr(content) })
	six, four := s.tcp(client6, server6), s.tcp(client4, server4)
	return []step{
		goesInTunnel(p, 2, steer.Content),
		goesInTunnel(p.flagged(ack).sized(1460), 2, steer.Content),
		tooBig(p.flagged(ack).sized(1461), steer.Content, steer.TooBig),
		goesPlain(s.syn(address.Content{Hash: placedHere}), self, steer.Content),
		gives(away.frame(), model.Pass, away.hopped().tunnel(self, away.towards(unrouted)).frame(),
			steer.Content, steer.NoRoute),
		gives(reply.frame(), model.Forward, replyTunnel.to(3), steer.Pool),
		gives(p.tunnel(3, p.towards(self)).frame(), model.Forward, p.to(self), steer.Arrival),
		gives(four.tunnel(3, Site.Host(self)).frame(), model.Forward, four.to(self), steer.Arrival),
		goesPlain(p.tunnel(3, p.towards(4)), 4, steer.Transit),
		goesPlain(six, self, steer.Intercept),
		goesPlain(four, self, steer.Intercept),
		tooBig(s.tcp(client4, site4).sized(1461), steer.Intercept, steer.TooBig),
		passes(s.tcp(server6, client6).frame(), steer.Other),
		passes(p.framed(SenderMAC, Hop(2).Destination), steer.Other),
		passes(slices.Concat(whole[:12], []byte{0x08, 0x06}, make([]byte, 46)), steer.Other),
		drops(whole[:len(whole)-1], steer.Malformed),
	}
}
