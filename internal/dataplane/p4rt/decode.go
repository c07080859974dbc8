package p4rt

import (
	"slices"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// The decoders' errors are gRPC statuses, with the specification's codes.

func decodeTable(id uint32) (steer.Table, error) {
	table, ok := tableOf(id)
	if !ok {
		return 0, status.Errorf(codes.NotFound, "no table has ID %#x", id)
	}
	return table, nil
}

func decodeKey(e *pb.TableEntry) (steer.Key, error) {
	table, err := decodeTable(e.GetTableId())
	if err != nil {
		return steer.Key{}, err
	}
	k, l := steer.Key{Table: table, Priority: e.Priority}, &layouts[table]
	if e.IsDefaultAction {
		if len(e.Match) != 0 || e.Priority != 0 {
			return k, invalid("a default entry has no match and no priority")
		}
		return k, nil
	}
	switch {
	case table == steer.SiteTable:
		return k, invalid("site has no key; modify its default entry")
	case table == steer.ColorTable && e.Priority <= 0:
		return k, invalid("a ternary entry needs a positive priority")
	case table != steer.ColorTable && e.Priority != 0:
		return k, invalid("%s takes no priority", table)
	}
	used := 0
	for i := range l.keys {
		f := &l.keys[i]
		var m match
		if at := slices.IndexFunc(e.Match, func(m *pb.FieldMatch) bool { return m.GetFieldId() == f.id }); at >= 0 {
			used++
			m, err = f.decode(e.Match[at])
			if err != nil {
				return k, err
			}
		} else if f.kind == exact {
			return k, invalid("%s needs the field %s", table, f.name)
		}
		k = f.set(k, m)
	}
	switch {
	case used != len(e.Match):
		return k, invalid("a match field is repeated, or is not one of %s", table)
	case k.Bits > steer.SliceBits:
		return k, invalid("a partition matches at most %d bits", steer.SliceBits)
	}
	return k, nil
}

func (f field) decode(in *pb.FieldMatch) (m match, err error) {
	switch {
	case f.kind == exact && in.GetExact() != nil:
		m.value, err = f.parse(in.GetExact().Value)
	case f.kind == lpm && in.GetLpm() != nil:
		m.length = int(in.GetLpm().PrefixLen)
		if m.length < 1 || m.length > f.bits {
			return m, invalid("a prefix of %s has 1 to %d bits; omit the field for 0", f.name, f.bits)
		}
		m.value, err = f.parse(in.GetLpm().Value)
		if err == nil && m.value.trailingZeros() < f.bits-m.length {
			err = invalid("%s has a bit set beyond its prefix", f.name)
		}
	case f.kind == ternary && in.GetTernary() != nil:
		m.value, err = f.parse(in.GetTernary().Value)
		if err != nil {
			return m, err
		}
		m.mask, err = f.parse(in.GetTernary().Mask)
		if err == nil && (m.mask == value{} || m.value.lo&^m.mask.lo != 0) {
			err = invalid("%s needs a mask that is not 0 and covers its value", f.name)
		}
	default:
		err = invalid("%s has the wrong kind of match", f.name)
	}
	return m, err
}

func decodeAction(table steer.Table, in *pb.TableAction) (a steer.Action, err error) {
	l, action := &layouts[table], in.GetAction()
	if table == steer.RouteTable && action.GetActionId() == actionForwardTagged {
		l = &taggedRoute
	}
	switch {
	case action.GetActionId() == actionNoAction:
		return a, status.Error(codes.PermissionDenied, "NoAction is only for default entries")
	case action.GetActionId() != l.action:
		return a, invalid("%s needs the action %#x", table, l.action)
	case len(action.Params) != len(l.params):
		return a, invalid("the action of %s has %d parameters", table, len(l.params))
	}
	for i := range l.params {
		p := &l.params[i]
		at := slices.IndexFunc(action.Params, func(in *pb.Action_Param) bool { return in.GetParamId() == p.id })
		if at < 0 {
			return a, invalid("the parameter %s is missing", p.name)
		}
		v, err := p.parse(action.Params[at].Value)
		if err != nil {
			return a, err
		}
		a = p.set(a, v)
	}
	return a, nil
}

// isReset reports whether a default entry is as the P4 program has it.
func isReset(e *pb.TableEntry) bool {
	return e.IsDefaultAction && (e.Action == nil || e.Action.GetAction().GetActionId() == actionNoAction)
}

func decodeEntry(in *pb.TableEntry) (e steer.Entry, err error) {
	e.Key, err = decodeKey(in)
	if err == nil {
		e.Action, err = decodeAction(e.Key.Table, in.Action)
	}
	return e, err
}

func decodeMiss(data *pb.P4Data) (address.Content, bool) {
	members := data.GetStruct().GetMembers()
	var v [4]value
	if len(members) != len(v) {
		return address.Content{}, false
	}
	for i, f := range [...]field{keyNodesNode, keyClassesClass, keyColorMask, keyContentHash} {
		var err error
		v[i], err = f.parse(members[i].GetBitstring())
		if err != nil {
			return address.Content{}, false
		}
	}
	return address.Content{Node: address.Node(v[0].lo), Class: address.Class(v[1].lo), Mask: address.Mask(v[2].lo),
		Hash: address.Hash(v[3].lo)}, true
}
