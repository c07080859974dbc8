package p4rt

import (
	"net/netip"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// match is one field of a key. Its zero value matches everything, unless the
// field is exact.
type match struct {
	value, mask value
	length      int
}

// The accessors take and return values, which keeps entries off the heap.
type keyField struct {
	field
	get func(steer.Key) match
	set func(steer.Key, match) steer.Key
}

type paramField struct {
	field
	get func(steer.Action) value
	set func(steer.Action, value) steer.Action
}

// layout ties a table of the P4Info to the fields of steer.Entry.
type layout struct {
	id, action uint32
	keys       []keyField
	params     []paramField
}

// The site table has no key, so its one entry is its default entry.
var layouts = [steer.NumTables]layout{
	steer.SiteTable: {tableSite, actionSetSite, nil,
		[]paramField{siteParam, nodeParam(paramSetSiteNode), mtuParam}},
	steer.NodeTable: {tableNodes, actionSetHealth, []keyField{nodeKey(keyNodesNode)}, []paramField{aliveParam}},
	steer.FailoverTable: {tableFailover, actionReplace, []keyField{nodeKey(keyFailoverNode)},
		[]paramField{nodeParam(paramReplaceNode)}},
	steer.ContentTable: {tableContent, actionChoose, []keyField{hashKey}, []paramField{nodeParam(paramChooseNode)}},
	steer.ColorTable:   {tableColor, actionChoose, []keyField{colorKey}, []paramField{nodeParam(paramChooseNode)}},
	steer.PartitionTable: {tablePartition, actionChoose, []keyField{classKey(keyPartitionClass), sliceKey},
		[]paramField{nodeParam(paramChooseNode)}},
	steer.ClassTable:  {tableClasses, actionSetDscp, []keyField{classKey(keyClassesClass)}, []paramField{dscpParam}},
	steer.ClientTable: {tableClients, actionAdmit, []keyField{prefixKey(keyClientsSource)}, nil},
	steer.ServerTable: {tableServers, actionInterceptAt, []keyField{prefixKey(keyServersDestination)},
		[]paramField{nodeParam(paramInterceptAtNode)}},
	steer.RouteTable: {tableRoutes, actionForward, []keyField{prefixKey(keyRoutesDestination)},
		[]paramField{portParam, sourceParam, destinationParam}},
}

// taggedRoute is the layout of a route that has VLAN tags.
var taggedRoute = layout{id: tableRoutes, action: actionForwardTagged, params: []paramField{
	portParam, sourceParam, destinationParam,
	tagParam(paramForwardTaggedOuterTag, 0), tagParam(paramForwardTaggedInnerTag, 1),
}}

func tagParam(f field, index int) paramField {
	return paramField{f,
		func(a steer.Action) value { return number(uint64(a.Tags[index])) },
		func(a steer.Action, v value) steer.Action { a.Tags[index] = steer.Tag(v.lo); return a }}
}

func tableOf(id uint32) (steer.Table, bool) {
	for t := range steer.NumTables {
		if layouts[t].id == id {
			return t, true
		}
	}
	return 0, false
}

func nodeKey(f field) keyField {
	return keyField{f,
		func(k steer.Key) match { return match{value: number(k.Node)} },
		func(k steer.Key, m match) steer.Key { k.Node = address.Node(m.value.lo); return k }}
}

func classKey(f field) keyField {
	return keyField{f,
		func(k steer.Key) match { return match{value: number(k.Class)} },
		func(k steer.Key, m match) steer.Key { k.Class = address.Class(m.value.lo); return k }}
}

func prefixKey(f field) keyField {
	return keyField{f,
		func(k steer.Key) match {
			b := k.Prefix.Addr().As16()
			return match{value: valueOf(b[:]), length: k.Prefix.Bits()}
		},
		func(k steer.Key, m match) steer.Key { k.Prefix = netip.PrefixFrom(m.value.addr(), m.length); return k }}
}

// sliceShift places a slice in the hash. P4 matches on the whole hash, because
// BMv2 counts prefix lengths from a byte boundary.
var sliceShift = keyPartitionHash.bits - steer.SliceBits

var (
	hashKey = keyField{keyContentHash,
		func(k steer.Key) match { return match{value: number(k.Hash)} },
		func(k steer.Key, m match) steer.Key { k.Hash = address.Hash(m.value.lo); return k }}
	colorKey = keyField{keyColorMask,
		func(k steer.Key) match { return match{value: number(k.Value), mask: number(k.Mask)} },
		func(k steer.Key, m match) steer.Key {
			k.Value, k.Mask = address.Mask(m.value.lo), address.Mask(m.mask.lo)
			return k
		}}
	sliceKey = keyField{keyPartitionHash,
		func(k steer.Key) match {
			return match{value: number(uint64(k.Slice) << sliceShift), length: int(k.Bits)}
		},
		func(k steer.Key, m match) steer.Key {
			k.Slice, k.Bits = uint16(m.value.lo>>sliceShift), uint8(m.length)
			return k
		}}
)

func nodeParam(f field) paramField {
	return paramField{f,
		func(a steer.Action) value { return number(a.Node) },
		func(a steer.Action, v value) steer.Action { a.Node = address.Node(v.lo); return a }}
}

var (
	siteParam = paramField{paramSetSitePrefix,
		func(a steer.Action) value { return valueOf(a.Site[:]) },
		func(a steer.Action, v value) steer.Action { a.Site = v.six(); return a }}
	mtuParam = paramField{paramSetSiteMtu,
		func(a steer.Action) value { return number(a.MTU) },
		func(a steer.Action, v value) steer.Action { a.MTU = uint16(v.lo); return a }}
	aliveParam = paramField{paramSetHealthAlive,
		func(a steer.Action) (v value) {
			if a.Alive {
				v.lo = 1
			}
			return v
		},
		func(a steer.Action, v value) steer.Action { a.Alive = v.lo != 0; return a }}
	dscpParam = paramField{paramSetDscpDscp,
		func(a steer.Action) value { return number(a.DSCP) },
		func(a steer.Action, v value) steer.Action { a.DSCP = uint8(v.lo); return a }}
	portParam = paramField{paramForwardPort,
		func(a steer.Action) value { return number(a.Port) },
		func(a steer.Action, v value) steer.Action { a.Port = uint16(v.lo); return a }}
	sourceParam = paramField{paramForwardSource,
		func(a steer.Action) value { return valueOf(a.Source[:]) },
		func(a steer.Action, v value) steer.Action { a.Source = v.six(); return a }}
	destinationParam = paramField{paramForwardDestination,
		func(a steer.Action) value { return valueOf(a.Destination[:]) },
		func(a steer.Action, v value) steer.Action { a.Destination = v.six(); return a }}
)
