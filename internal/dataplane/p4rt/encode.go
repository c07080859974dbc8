package p4rt

import (
	pb "github.com/p4lang/p4runtime/go/p4/v1"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// encodeKey leaves out a field that matches everything, as P4Runtime demands.
func encodeKey(k steer.Key) *pb.TableEntry {
	l := &layouts[k.Table]
	e := &pb.TableEntry{TableId: l.id, Priority: k.Priority, IsDefaultAction: k.Table == steer.SiteTable}
	for i := range l.keys {
		f := &l.keys[i]
		m, out := f.get(k), &pb.FieldMatch{FieldId: f.id}
		switch {
		case f.kind == exact:
			out.FieldMatchType = &pb.FieldMatch_Exact_{Exact: &pb.FieldMatch_Exact{Value: m.value.canonical()}}
		case f.kind == lpm && m.length != 0:
			out.FieldMatchType = &pb.FieldMatch_Lpm{
				Lpm: &pb.FieldMatch_LPM{Value: m.value.canonical(), PrefixLen: int32(m.length)},
			}
		case f.kind == ternary && m.mask != value{}:
			out.FieldMatchType = &pb.FieldMatch_Ternary_{Ternary: &pb.FieldMatch_Ternary{Value: m.value.canonical(),
				Mask: m.mask.canonical()}}
		default:
			continue
		}
		e.Match = append(e.Match, out)
	}
	return e
}

func encodeAction(table steer.Table, a steer.Action) *pb.TableAction {
	l := &layouts[table]
	if table == steer.RouteTable && a.Tags != (steer.Tags{}) {
		l = &taggedRoute
	}
	out := &pb.Action{ActionId: l.action, Params: make([]*pb.Action_Param, len(l.params))}
	for i := range l.params {
		out.Params[i] = &pb.Action_Param{ParamId: l.params[i].id, Value: l.params[i].get(a).canonical()}
	}
	return direct(out)
}

func direct(a *pb.Action) *pb.TableAction {
	return &pb.TableAction{Type: &pb.TableAction_Action{Action: a}}
}

func encodeEntry(e steer.Entry) *pb.TableEntry {
	out := encodeKey(e.Key)
	out.Action = encodeAction(e.Key.Table, e.Action)
	return out
}

func entity(e *pb.TableEntry) *pb.Entity {
	return &pb.Entity{Entity: &pb.Entity_TableEntry{TableEntry: e}}
}

var updateTypes = [...]pb.Update_Type{steer.Insert: pb.Update_INSERT, steer.Modify: pb.Update_MODIFY,
	steer.Delete: pb.Update_DELETE}

func encodeUpdate(u steer.Update) *pb.Update {
	e, kind := encodeKey(u.Key), updateTypes[u.Op]
	if u.Op != steer.Delete {
		e.Action = encodeAction(u.Key.Table, u.Action)
	}
	if e.IsDefaultAction {
		// A default entry can only be modified. Without an action it is reset.
		kind = pb.Update_MODIFY
	}
	return &pb.Update{Type: kind, Entity: entity(e)}
}

// encodeMiss fills the P4 program's miss_report.
func encodeMiss(c address.Content) *pb.P4Data {
	report := new(pb.P4StructLike)
	for _, v := range []value{number(c.Node), number(c.Class), number(c.Mask), number(c.Hash)} {
		report.Members = append(report.Members, &pb.P4Data{Data: &pb.P4Data_Bitstring{Bitstring: v.canonical()}})
	}
	return &pb.P4Data{Data: &pb.P4Data_Struct{Struct: report}}
}
