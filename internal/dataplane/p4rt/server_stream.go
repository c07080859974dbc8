package p4rt

import (
	"context"
	"errors"
	"io"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/address"
)

const maxStreams = 16

// stream is one controller's StreamChannel. Its fields need server.mu.
type stream struct {
	// election is nil for a controller that never wants to be primary.
	election *ElectionID
	// changed asks the stream to send the present state of the arbitration. It
	// never blocks, so a controller that has stopped reading holds up no other.
	changed chan struct{}
}

func (st *stream) notify() {
	select {
	case st.changed <- struct{}{}:
	default:
	}
}

func (s *server) StreamChannel(channel pb.P4Runtime_StreamChannelServer) error {
	st := &stream{changed: make(chan struct{}, 1)}
	defer s.leave(st)
	ctx, cancel := context.WithCancelCause(channel.Context())
	defer cancel(nil)
	requests := make(chan *pb.StreamMessageRequest)
	go func() {
		for ctx.Err() == nil {
			req, err := channel.Recv()
			if err != nil {
				cancel(err)
				return
			}
			select {
			case requests <- req:
			case <-ctx.Done():
			}
		}
	}()
	var (
		misses <-chan address.Content // nil unless primary
		list   = digestList{digest: &s.digest}
	)
	for {
		var (
			out *pb.StreamMessageResponse
			err error
		)
		select {
		case <-ctx.Done():
			if err := context.Cause(ctx); !errors.Is(err, io.EOF) {
				return err
			}
			return nil
		case req := <-requests:
			out, err = s.handle(st, &list, req)
		case <-st.changed:
			out = s.standing(st)
		case c := <-misses:
			out = list.add(c)
		case <-list.due:
			out = list.flush()
		}
		if a := out.GetArbitration(); a != nil {
			misses = nil
			if a.Status.Code == int32(codes.OK) {
				misses = s.target.Misses()
			}
		}
		if out != nil {
			err = channel.Send(out)
		}
		if err != nil {
			return err
		}
	}
}

func (s *server) handle(st *stream, list *digestList, req *pb.StreamMessageRequest) (*pb.StreamMessageResponse, error) {
	switch {
	case req.GetArbitration() != nil:
		if err := s.arbitrate(st, req.GetArbitration()); err != nil {
			return nil, err
		}
		return s.standing(st), nil
	case req.GetDigestAck() != nil:
		list.acknowledge(req.GetDigestAck().ListId)
		return nil, nil
	}
	refused := &pb.StreamError{CanonicalCode: int32(codes.Unimplemented),
		Message: "this switch takes only arbitration updates and digest acknowledgements"}
	if packet := req.GetPacket(); packet != nil {
		refused.Details = &pb.StreamError_PacketOut{PacketOut: &pb.PacketOutError{PacketOut: packet}}
	} else {
		refused.Details = &pb.StreamError_Other{Other: &pb.StreamOtherError{Other: req.GetOther()}}
	}
	return &pb.StreamMessageResponse{Update: &pb.StreamMessageResponse_Error{Error: refused}}, nil
}

// arbitrate makes a controller primary if no higher election ID was ever seen.
// That ID outlives the process, so a restart lets no stale controller back in.
func (s *server) arbitrate(st *stream, req *pb.MasterArbitrationUpdate) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.admit(st, req); err != nil {
		return err
	}
	session := s.target.Session()
	id, highest := electionOf(req.ElectionId), ElectionID{session.ElectionHigh, session.ElectionLow}
	wins := req.ElectionId != nil && id.Compare(highest) >= 0
	if wins && id != highest {
		session.ElectionHigh, session.ElectionLow = id.High, id.Low
		if err := s.target.SetSession(session); err != nil {
			return statusOf(err).Err()
		}
	}
	s.streams[st], st.election = true, nil
	if req.ElectionId != nil {
		st.election = &id
	}
	if wins {
		s.setPrimary(st, st)
	} else if s.primary == st {
		s.setPrimary(nil, st)
	}
	return nil
}

func (s *server) admit(st *stream, req *pb.MasterArbitrationUpdate) error {
	if s.streams[st] && req.DeviceId != s.device {
		return status.Error(codes.FailedPrecondition, "a stream cannot change its device ID")
	}
	if err := s.checkDevice(req.DeviceId); err != nil {
		return err
	}
	if req.Role.GetName() != "" || req.Role.GetConfig() != nil {
		return invalid("this switch has the default role only")
	}
	if !s.streams[st] && len(s.streams) >= maxStreams {
		return status.Errorf(codes.ResourceExhausted, "%d controllers are connected already", maxStreams)
	}
	for other := range s.streams {
		if other != st && other.election != nil && req.ElectionId != nil &&
			*other.election == electionOf(req.ElectionId) {
			return invalid("election id already exists")
		}
	}
	return nil
}

// setPrimary tells every stream but the one that caused the change, which gets
// its answer anyway.
func (s *server) setPrimary(primary, cause *stream) {
	s.primary = primary
	for st := range s.streams {
		if st != cause {
			st.notify()
		}
	}
}

func (s *server) leave(st *stream) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.streams, st)
	if s.primary == st {
		s.setPrimary(nil, st)
	}
}

func (s *server) standing(st *stream) *pb.StreamMessageResponse {
	s.mu.RLock()
	defer s.mu.RUnlock()
	state := status.New(codes.AlreadyExists, "another controller is primary")
	switch s.primary {
	case st:
		state = status.New(codes.OK, "primary")
	case nil:
		state = status.New(codes.NotFound, "no controller is primary")
	}
	update := &pb.MasterArbitrationUpdate{DeviceId: s.device, Status: state.Proto()}
	session := s.target.Session()
	highest := ElectionID{session.ElectionHigh, session.ElectionLow}
	if s.primary != nil || highest != (ElectionID{}) {
		update.ElectionId = highest.proto()
	}
	return &pb.StreamMessageResponse{Update: &pb.StreamMessageResponse_Arbitration{Arbitration: update}}
}
