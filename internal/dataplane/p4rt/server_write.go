package p4rt

import (
	"context"
	"errors"
	"slices"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/emptypb"

	"huecache/internal/dataplane/steer"
)

// messageBudget is the text that one answer may hold. Further failures carry only
// their codes, to stay within the 8 KiB and 100 bytes an update of metadata that
// the specification asks clients to allow.
const messageBudget = 4 << 10

// write is one update of a request: a content update that is decoded already, or
// else a message.
type write struct {
	content steer.ContentEntry
	op      steer.Op
	other   *pb.Update
}

// handleWrite takes the place of the generated handler, so that content updates
// never become messages.
func (s *server) handleWrite(
	_ any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor,
) (any, error) {
	var raw emptypb.Empty
	if err := decode(&raw); err != nil {
		return nil, err
	}
	var writes []write
	rest, err := split(&raw, writeRequestUpdates, func(b []byte) error {
		if u, ok := parseContentUpdate(b); ok {
			writes = append(writes, write{content: steer.NewContentEntry(u.Key.Hash, u.Action.Node), op: u.Op})
			return nil
		}
		in := new(pb.Update)
		writes = append(writes, write{other: in})
		return proto.Unmarshal(b, in)
	})
	req := new(pb.WriteRequest)
	if err := errors.Join(err, proto.Unmarshal(rest, req)); err != nil {
		return nil, invalid("not a WriteRequest: %v", err)
	}
	handle := func(context.Context, any) (any, error) { return &pb.WriteResponse{}, s.write(req, writes) }
	if intercept == nil {
		return handle(ctx, req)
	}
	return intercept(ctx, req, &grpc.UnaryServerInfo{Server: s, FullMethod: pb.P4Runtime_Write_FullMethodName}, handle)
}

func (s *server) write(req *pb.WriteRequest, writes []write) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if err := s.checkPrimary(req.DeviceId, req.Role, req.ElectionId); err != nil {
		return err
	}
	if err := s.checkConfigured(); err != nil {
		return err
	}
	if req.Atomicity != pb.WriteRequest_CONTINUE_ON_ERROR {
		return status.Error(codes.Unimplemented, "batches are not atomic; use CONTINUE_ON_ERROR")
	}
	var (
		errs    = make([]error, len(writes))
		updates = make([]steer.Update, 0, len(writes))
		places  = make([]int, 0, len(writes))
	)
	for i, w := range writes {
		in := w.other
		op, e := slices.Index(updateTypes[:], in.GetType()), in.GetEntity().GetTableEntry()
		switch {
		case in == nil:
			updates, places = append(updates, steer.Update{Op: w.op, Entry: w.content.Entry()}), append(places, i)
		case op < 0 || in.GetEntity().GetEntity() == nil:
			errs[i] = invalid("an update needs a type and an entity")
		case in.Entity.GetDigestEntry() != nil:
			errs[i] = s.digest.write(in.Type, in.Entity.GetDigestEntry())
		case e == nil:
			errs[i] = status.Error(codes.Unimplemented, "only table entries and digests can be written")
		case e.IsDefaultAction:
			errs[i] = s.writeDefault(steer.Op(op), e)
		default:
			var u steer.Update
			u, errs[i] = decodeUpdate(steer.Op(op), e)
			if errs[i] == nil {
				updates, places = append(updates, u), append(places, i)
			}
		}
	}
	for i, err := range s.target.Write(updates) {
		errs[places[i]] = err
	}
	if slices.ContainsFunc(errs, func(err error) bool { return err != nil }) {
		return batchError(errs)
	}
	return nil
}

func decodeUpdate(op steer.Op, e *pb.TableEntry) (u steer.Update, err error) {
	u.Op = op
	switch {
	case op == steer.Delete:
		u.Key, err = decodeKey(e)
	case e.MeterConfig != nil || e.CounterData != nil || e.MeterCounterData != nil || e.IdleTimeoutNs != 0 || e.IsConst:
		err = invalid("entries have no meters, counters or timeouts, and none is constant")
	case hasMetadata(e):
		err = status.Error(codes.Unimplemented, "this switch stores no metadata")
	default:
		u.Entry, err = decodeEntry(e)
	}
	return u, err
}

func hasMetadata(e *pb.TableEntry) bool {
	return len(e.Metadata) != 0 || e.ControllerMetadata != 0 //nolint:staticcheck // older tools still send it
}

func (s *server) writeDefault(op steer.Op, e *pb.TableEntry) error {
	key, err := decodeKey(e)
	switch {
	case err != nil:
		return err
	case op != steer.Modify:
		return invalid("a default entry can only be modified")
	case key.Table != steer.SiteTable:
		return status.Errorf(codes.PermissionDenied, "the default entry of %s is constant", key.Table)
	}
	s.site.Lock()
	defer s.site.Unlock()
	switch _, exists := s.target.Get(key); {
	case isReset(e) && !exists:
		return nil
	case isReset(e):
		op = steer.Delete
	case !exists:
		op = steer.Insert
	}
	u, err := decodeUpdate(op, e)
	if err != nil {
		return err
	}
	if errs := s.target.Write([]steer.Update{u}); errs != nil {
		return errs[0]
	}
	return nil
}

// batchError has one detail for each update or read, the successful ones included.
func batchError(errs []error) error {
	out := status.New(codes.Unknown, "part of the batch failed; see the details").Proto()
	budget := messageBudget
	for _, err := range errs {
		s := statusOf(err)
		detail := &pb.Error{CanonicalCode: int32(s.Code())}
		budget -= len(s.Message())
		if budget >= 0 {
			detail.Message = s.Message()
		}
		packed, err := anypb.New(detail)
		if err != nil {
			return err
		}
		out.Details = append(out.Details, packed)
	}
	return status.ErrorProto(out)
}
