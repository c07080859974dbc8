//go:build linux

package bench

import (
	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// hotSet is the size of the content table on the steady paths.
const hotSet = 1 << 16

// tablesKind says what a scenario's switch holds, beside its colors and partitions.
type tablesKind int

const (
	noContent tablesKind = iota
	// hotContent is hotSet entries, in a table of the default size.
	hotContent
	// hotContentOnePort is hotContent, with every next hop on the port that packets come in by.
	hotContentOnePort
	// hotContentTagged is hotContent, with a VLAN tag on every next hop.
	hotContentTagged
	// fullContent is an entry for each key, in a table of just that size.
	fullContent
	// movedContent is fullContent with every entry changing.
	movedContent
	// ownContent is an empty table of the default size, which the path fills.
	ownContent
	// intercepting sends the subscribers' flows to the switch's own cache.
	intercepting
)

// scenario is the packets of a path, and the tables that they meet.
type scenario struct {
	tables tablesKind
	script script
	// outcomes are where the switch must count the packets.
	outcomes []steer.Counter
}

// scenarioOf knows the paths that go through the pipeline.
func scenarioOf(path string) (scenario, bool) {
	type c = address.Content
	// Packets without ports have no flow, so they time one stage alone.
	portless := func(dst c, bits uint64) script {
		s := newScript(site.Addr(dst), protoNone, 0)
		s.DstBits = bits
		return s
	}
	flows := func(dst c, bits uint64, contents uint32) script {
		s := newScript(site.Addr(dst), protoTCP, flagACK)
		s.SrcBits, s.DstBits = ^uint64(0), bits
		if contents > 0 {
			s.DstFactor, s.DstKeys = keySpread>>32, contents-1
		}
		return s
	}
	fresh := func(s script) script {
		s.Fresh = ^uint64(0)
		return s.flagged(flagSYN)
	}
	on := func(tables tablesKind, s script, outcomes ...steer.Counter) scenario {
		return scenario{tables, s, outcomes}
	}
	partitioned, other := c{Class: 1}, newScript(Service.Addr(), protoTCP, flagACK)
	other.DstBits = hashBits
	mixed := flows(partitioned, hashBits, 4*hotSet)
	tagged := mixed.tagged(steer.NewTag(steer.TypeVLAN, 7))
	titled := flows(partitioned, hashBits, 0)
	titled.DstKeys, titled.program = 1<<titleBits-1, "drive_with_syns"
	found, ok := map[string]scenario{
		"churn":       on(ownContent, titled, steer.Content, steer.Pinned),
		"churn-moved": on(ownContent, titled, steer.Content, steer.Pinned),
		"reply":       on(hotContent, replyScript(nodeOf(0)), steer.Pool),
		"arrival":     on(hotContent, mixed.tunnelled(nodeOf(0), self), steer.Arrival),
		"transit":     on(hotContent, mixed.tunnelled(nodeOf(0), nodeOf(1)), steer.Transit),
		"vlan":        on(hotContentTagged, tagged, steer.Content, steer.Partition),
		"intercept":   on(intercepting, subscriberScript(), steer.Intercept),

		"steady-color":    on(noContent, flows(c{}, maskBits|hashBits, 0), steer.Color),
		"steady-content":  on(hotContent, flows(partitioned, hashBits, hotSet), steer.Content),
		"steady-mixed":    on(hotContent, mixed, steer.Content, steer.Partition),
		"steady-one-port": on(hotContentOnePort, mixed, steer.Content, steer.Partition),
		"steady-new-flow": on(hotContent, fresh(flows(partitioned, hashBits, hotSet)), steer.Content),

		"content":           on(fullContent, portless(c{}, hashBits), steer.Content),
		"content-hashmap":   on(fullContent, portless(c{}, hashBits), steer.Content),
		"content-rewriting": on(fullContent, portless(c{}, hashBits), steer.Content),
		"color":             on(noContent, portless(c{}, maskBits|hashBits), steer.Color),
		"partition":         on(noContent, portless(partitioned, hashBits), steer.Partition),
		"pool":              on(noContent, portless(c{Node: nodeOf(0)}, hashBits), steer.Pool),

		"established": on(movedContent, flows(c{}, hashBits, 0), steer.Pinned),
		"new-flow":    on(movedContent, fresh(flows(c{}, hashBits, 0)), steer.Content),
		"other":       on(noContent, other, steer.Other),
	}[path]
	return found, ok
}
