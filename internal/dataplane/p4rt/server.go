package p4rt

import (
	"context"
	"slices"
	"sync"
	"time"

	config "github.com/p4lang/p4runtime/go/p4/config/v1"
	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/steer"
)

const (
	apiVersion = "1.4.1"
	// maxRequest admits other tools' batches of a million updates.
	maxRequest = 64 << 20
	// pingInterval finds a controller that vanished, whose stream would otherwise
	// hold its election ID for ever.
	pingInterval = 10 * time.Second
)

type server struct {
	pb.UnimplementedP4RuntimeServer
	target steer.Target
	device uint64
	digest digest

	// mu is held for reading throughout a write, so that none from a deposed
	// controller lands after its successor has been told that it is primary.
	mu      sync.RWMutex
	streams map[*stream]bool
	primary *stream
	// site makes reading and writing the site entry one step.
	site sync.Mutex
}

// NewServer returns a gRPC server that serves P4Runtime for one switch. A device
// ID of 0 stands for DefaultDeviceID.
func NewServer(target steer.Target, deviceID uint64, options ...grpc.ServerOption) *grpc.Server {
	if deviceID == 0 {
		deviceID = DefaultDeviceID
	}
	g := grpc.NewServer(append([]grpc.ServerOption{
		grpc.MaxRecvMsgSize(maxRequest),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval, Timeout: pingInterval}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingInterval / 2,
			PermitWithoutStream: true}),
		// The caller may release the target once the server has stopped.
		grpc.WaitForHandlers(true),
	}, options...)...)
	s := &server{target: target, device: deviceID, streams: map[*stream]bool{}}
	g.RegisterService(s.service(), s)
	if inspected, ok := target.(inspect.Target); ok {
		inspect.Register(g, inspected)
	}
	return g
}

func (s *server) service() *grpc.ServiceDesc {
	service := pb.P4Runtime_ServiceDesc
	service.Methods = slices.Clone(service.Methods)
	write := slices.IndexFunc(service.Methods, func(m grpc.MethodDesc) bool { return m.MethodName == "Write" })
	service.Methods[write].Handler = s.handleWrite
	return &service
}

func (s *server) Capabilities(context.Context, *pb.CapabilitiesRequest) (*pb.CapabilitiesResponse, error) {
	return &pb.CapabilitiesResponse{P4RuntimeApiVersion: apiVersion}, nil
}

func (s *server) checkDevice(id uint64) error {
	if id != s.device {
		return status.Errorf(codes.NotFound, "this switch has device ID %d, not %d", s.device, id)
	}
	return nil
}

// checkPrimary needs mu.
func (s *server) checkPrimary(device uint64, role string, id *pb.Uint128) error {
	if err := s.checkDevice(device); err != nil {
		return err
	}
	if role != "" || id == nil || s.primary == nil || *s.primary.election != electionOf(id) {
		return status.Error(codes.PermissionDenied, "not the primary controller")
	}
	return nil
}

func (s *server) checkConfigured() error {
	if !s.target.Session().Configured {
		return status.Error(codes.FailedPrecondition, "no forwarding pipeline has been set")
	}
	return nil
}

func (s *server) SetForwardingPipelineConfig(
	_ context.Context, req *pb.SetForwardingPipelineConfigRequest,
) (*pb.SetForwardingPipelineConfigResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.checkPrimary(req.DeviceId, req.Role, req.ElectionId); err != nil {
		return nil, err
	}
	switch req.Action {
	case pb.SetForwardingPipelineConfigRequest_VERIFY_AND_SAVE, pb.SetForwardingPipelineConfigRequest_COMMIT:
		return nil, status.Error(codes.Unimplemented,
			"this switch saves no pipeline; use VERIFY_AND_COMMIT or RECONCILE_AND_COMMIT")
	case pb.SetForwardingPipelineConfigRequest_VERIFY, pb.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT,
		pb.SetForwardingPipelineConfigRequest_RECONCILE_AND_COMMIT:
	default:
		return nil, invalid("the request has no action")
	}
	if !slices.Equal(signature(withoutTaggedRoutes(req.Config.GetP4Info())), signature(pipeline().P4Info)) {
		return nil,
			invalid("this switch runs huecache's pipeline only, and the P4Info is of another program or version")
	}
	if req.Action != pb.SetForwardingPipelineConfigRequest_VERIFY {
		if err := s.commit(req); err != nil {
			return nil, statusOf(err).Err()
		}
	}
	return &pb.SetForwardingPipelineConfigResponse{}, nil
}

func (s *server) commit(req *pb.SetForwardingPipelineConfigRequest) error {
	if req.Action == pb.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT {
		if err := s.target.Clear(); err != nil {
			return err
		}
		s.digest.clear()
	}
	session := s.target.Session()
	session.Configured, session.Cookie = true, req.Config.GetCookie().GetCookie()
	return s.target.SetSession(session)
}

// signature is what gives requests their meaning in a P4Info. It leaves out what
// differs between compilers' versions and between switches, such as sizes.
func signature(info *config.P4Info) []uint32 {
	var parts [][]uint32
	for _, t := range info.GetTables() {
		part := []uint32{t.GetPreamble().GetId()}
		for _, f := range t.GetMatchFields() {
			part = append(part, f.GetId(), uint32(f.GetBitwidth()), uint32(f.GetMatchType()))
		}
		for _, a := range t.GetActionRefs() {
			part = append(part, a.GetId())
		}
		parts = append(parts, part)
	}
	for _, a := range info.GetActions() {
		part := []uint32{a.GetPreamble().GetId()}
		for _, p := range a.GetParams() {
			part = append(part, p.GetId(), uint32(p.GetBitwidth()))
		}
		parts = append(parts, part)
	}
	slices.SortFunc(parts, slices.Compare)
	return slices.Concat(parts...)
}

// GetForwardingPipelineConfig gives each table the size that the target has. The
// device configuration is always empty: the XDP program is built in.
func (s *server) GetForwardingPipelineConfig(
	_ context.Context, req *pb.GetForwardingPipelineConfigRequest,
) (*pb.GetForwardingPipelineConfigResponse, error) {
	if err := s.checkDevice(req.DeviceId); err != nil {
		return nil, err
	}
	session := s.target.Session()
	if !session.Configured {
		return &pb.GetForwardingPipelineConfigResponse{}, nil
	}
	out := &pb.ForwardingPipelineConfig{Cookie: &pb.ForwardingPipelineConfig_Cookie{Cookie: session.Cookie}}
	if req.ResponseType == pb.GetForwardingPipelineConfigRequest_ALL ||
		req.ResponseType == pb.GetForwardingPipelineConfigRequest_P4INFO_AND_COOKIE {
		out.P4Info = proto.CloneOf(pipeline().P4Info)
		for _, t := range out.P4Info.Tables {
			table, _ := tableOf(t.Preamble.Id)
			t.Size = int64(s.target.Size(table))
		}
	}
	return &pb.GetForwardingPipelineConfigResponse{Config: out}, nil
}
