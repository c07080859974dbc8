package controlplane

import (
	"net/netip"
	"slices"
	"strings"

	"huecache/internal/control/compile"
	"huecache/internal/control/status"
	"huecache/internal/protocol/nodeinfo"
)

// The values of Config.PeerTLS, besides auto.
const tlsRequired, tlsOff = "required", "off"

// roster lists every cache, and says how they talk to each other.
func (v *view) roster() (members []nodeinfo.Member, e nodeinfo.Encryption) {
	e = nodeinfo.RequireTLS
	for _, node := range v.network.Nodes {
		if node.NoCache {
			continue
		}
		s := v.states[node.Name]
		members = append(members,
			nodeinfo.Member{Node: node.ID, Name: node.Name, Plain: s.Plain, AwaitsSwitch: s.AwaitsSwitch})
		if s.Plain && v.PeerTLS != tlsRequired {
			e = nodeinfo.PreferTLS
		}
	}
	if v.Cert == "" || v.PeerTLS == tlsOff {
		e = nodeinfo.NoTLS
	}
	return members, e
}

// hasRoster reports whether a cache that knows these nodes, if any, knows whom a purge must reach.
func (v *view) hasRoster(nodes []uint32) bool {
	members, _ := v.roster()
	return len(nodes) == 0 ||
		slices.EqualFunc(members, nodes, func(m nodeinfo.Member, node uint32) bool { return uint32(m.Node) == node })
}

// describePaths adds what the caches have measured to a status that has its nodes. The caller holds mu.
func (ms *membership) describePaths(s *status.Status, v *view) {
	_, encryption := v.roster()
	s.PeerTLS, s.Paths = [...]string{"off", "partial", "required"}[encryption], []status.Path{}
	ms.noteStarted()
	up := map[NodeID]string{}
	for _, m := range ms.nodes {
		if m.state() == compile.Up {
			up[m.ID] = m.Name
		}
	}
	for i := range s.Nodes {
		row := &s.Nodes[i]
		m := ms.nodes[row.Name]
		row.Plain = m.Plain
		// The switches steer to it already, but whoever waits for "up" wants a cache that cooperates.
		if m.starting && m.state() == compile.Up {
			row.State, row.Reason = "starting", "it has not joined the network yet"
		}
		if !m.hasSwitch() {
			row.Switch = status.NoSwitch
		}
		if addr := v.ordinaryAddress(m.Name, netip.Addr{}); addr.IsValid() && v.offSite(m.Name) {
			row.PeerAddress = addr.String()
		}
		if m.state() == compile.Down {
			continue
		}
		health := m.measured()
		row.PurgesBehind, row.Unreachable = health.Behind, quote(strings.Join(health.Unreachable, ", "))
		for _, p := range health.Paths {
			if up[m.ID] != "" && up[p.Node] != "" {
				s.Paths = append(s.Paths, status.Path{
					From: m.Name, To: up[p.Node], Problem: quote(p.Problem),
					RoundTripMS: p.RoundTripMS, Encrypted: p.Encrypted,
				})
			}
		}
	}
}
