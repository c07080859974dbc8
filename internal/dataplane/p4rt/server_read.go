package p4rt

import (
	"cmp"
	"errors"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/dataplane/steer"
)

// readBatch keeps an answer's bytes far below gRPC's default limit of 4 MB.
const readBatch = 256 << 10

// answer streams entities in batches, and keeps the first error.
type answer struct {
	stream pb.P4Runtime_ReadServer
	batch  []byte
	err    error
}

func (a *answer) add(e *pb.Entity) { a.batch = appendMessage(a.batch, readResponseEntities, e) }

func (a *answer) addEntry(e steer.Entry) bool {
	a.batch = appendEntry(a.batch, e)
	if len(a.batch) >= readBatch {
		a.flush()
	}
	return a.err == nil
}

func (a *answer) flush() {
	if a.err == nil {
		response := new(pb.ReadResponse)
		response.ProtoReflect().SetUnknown(a.batch)
		a.err = a.stream.Send(response)
	}
	a.batch = nil
}

func (s *server) Read(req *pb.ReadRequest, stream pb.P4Runtime_ReadServer) error {
	if err := s.checkDevice(req.DeviceId); err != nil {
		return err
	}
	if err := s.checkConfigured(); err != nil {
		return err
	}
	out := &answer{stream: stream}
	errs := make([]error, len(req.Entities))
	for i, e := range req.Entities {
		errs[i] = s.read(e, out)
	}
	// The good requests of a batch are answered whatever becomes of the others.
	out.flush()
	switch {
	case out.err != nil || errors.Join(errs...) == nil:
		return out.err
	case len(errs) == 1:
		return statusOf(errs[0]).Err()
	}
	return batchError(errs)
}

func (s *server) read(e *pb.Entity, out *answer) error {
	switch {
	case e.GetTableEntry() != nil:
		return s.readTables(e.GetTableEntry(), out)
	case e.GetCounterEntry() != nil:
		return s.readCounters(e.GetCounterEntry(), out)
	case e.GetDigestEntry() != nil:
		return s.readDigest(e.GetDigestEntry(), out)
	case e.GetEntity() == nil:
		return invalid("an entity is empty")
	}
	// The pipeline has nothing of any other kind, so a wildcard matches nothing.
	if id := cmp.Or(e.GetMeterEntry().GetMeterId(), e.GetRegisterEntry().GetRegisterId(),
		e.GetValueSetEntry().GetValueSetId(), e.GetExternEntry().GetExternId(),
		e.GetActionProfileMember().GetActionProfileId(), e.GetActionProfileGroup().GetActionProfileId(),
		e.GetDirectCounterEntry().GetTableEntry().GetTableId(), e.GetDirectMeterEntry().GetTableEntry().GetTableId(),
	); id != 0 {
		return status.Errorf(codes.NotFound, "this switch has nothing of that kind for ID %#x", id)
	}
	return nil
}

func (s *server) readTables(filter *pb.TableEntry, out *answer) error {
	if hasMetadata(filter) {
		return nil // no entry has any
	}
	if len(filter.Match) != 0 {
		key, err := decodeKey(filter)
		if err != nil {
			return err
		}
		if action, ok := s.target.Get(key); ok {
			out.addEntry(steer.Entry{Key: key, Action: action})
		}
		return nil
	}
	if filter.TableId != 0 {
		if _, err := decodeTable(filter.TableId); err != nil {
			return err
		}
	}
	action := filter.Action.GetAction().GetActionId()
	for table := range steer.NumTables {
		switch l := &layouts[table]; {
		case filter.TableId != 0 && filter.TableId != l.id:
		case filter.IsDefaultAction:
			out.add(entity(s.defaultEntry(table)))
		case table != steer.SiteTable && (action == 0 || action == l.action):
			for e := range s.target.Read(table) {
				if (filter.Priority == 0 || filter.Priority == e.Key.Priority) && !out.addEntry(e) {
					return out.err
				}
			}
		}
	}
	return nil
}

func (s *server) defaultEntry(table steer.Table) *pb.TableEntry {
	e := &pb.TableEntry{TableId: layouts[table].id, IsDefaultAction: true,
		Action: direct(&pb.Action{ActionId: actionNoAction})}
	if table != steer.SiteTable {
		e.IsConst = true
	} else if action, ok := s.target.Get(steer.Key{Table: table}); ok {
		e.Action = encodeAction(table, action)
	}
	return e
}

func (s *server) readCounters(filter *pb.CounterEntry, out *answer) error {
	if counting, ok := s.target.(stageCounter); ok && filter.CounterId == counterPinnedStages {
		return readPinnedStages(counting, filter, out)
	}
	switch index := filter.Index.GetIndex(); {
	case filter.CounterId != 0 && filter.CounterId != counterOutcomes:
		return status.Errorf(codes.NotFound, "no counter has ID %#x", filter.CounterId)
	case index < 0:
		return invalid("a counter's index is negative")
	case index >= int64(steer.NumCounters):
		return status.Errorf(codes.OutOfRange, "there are %d counters", steer.NumCounters)
	}
	counters, err := s.target.Counters()
	if err != nil {
		return err
	}
	out.addCounts(counterOutcomes, filter, counters[:])
	return nil
}

func (a *answer) addCounts(id uint32, filter *pb.CounterEntry, counts []steer.Count) {
	for i, c := range counts {
		if filter.Index == nil || filter.Index.Index == int64(i) {
			a.add(&pb.Entity{Entity: &pb.Entity_CounterEntry{CounterEntry: &pb.CounterEntry{
				CounterId: id, Index: &pb.Index{Index: int64(i)},
				Data: &pb.CounterData{PacketCount: int64(c.Packets), ByteCount: int64(c.Bytes)},
			}}})
		}
	}
}

func (s *server) readDigest(filter *pb.DigestEntry, out *answer) error {
	if filter.DigestId != 0 && filter.DigestId != digestMissReport {
		return status.Errorf(codes.NotFound, "no digest has ID %#x", filter.DigestId)
	}
	if config := s.digest.config.Load(); config != nil {
		out.add(digestEntity(config))
	}
	return nil
}

func digestEntity(config *pb.DigestEntry_Config) *pb.Entity {
	return &pb.Entity{
		Entity: &pb.Entity_DigestEntry{DigestEntry: &pb.DigestEntry{DigestId: digestMissReport, Config: config}},
	}
}
