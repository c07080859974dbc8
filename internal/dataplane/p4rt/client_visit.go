package p4rt

import (
	"context"
	"errors"
	"math"
	"time"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc/codes"

	"huecache/internal/dataplane/inspect"
)

// ErrHeld says that a visit would displace a controller.
var ErrHeld = errors.New("a controller is connected to the switch")

// aboveEveryTerm is a low half of an election ID that a controller does not answer
// while its holder is connected.
const aboveEveryTerm = 1 << 63

// leavingTime lets a switch notice that the tool before this one has gone.
const leavingTime = time.Second

// Visit is Dial for a tool that writes. Where no controller is connected, it becomes primary
// without raising the election ID, so it shuts no later controller out. Where one is, it fails
// with ErrHeld, or with displace takes the switch until Close.
func Visit(ctx context.Context, config Config, displace bool) (*Client, error) {
	highest, held, err := standing(ctx, config)
	if err != nil {
		return nil, err
	}
	config.Election = highest
	switch {
	case held && (!displace || highest.High == math.MaxUint64):
		return nil, ErrHeld
	case held:
		config.Election = ElectionID{highest.High + 1, aboveEveryTerm}
	case highest == ElectionID{}:
		config.Election.Low = 1
	}
	return Dial(ctx, config)
}

// standing asks who is primary, as a client without an election ID.
func standing(ctx context.Context, config Config) (highest ElectionID, held bool, _ error) {
	config.Election = ElectionID{}
	c, err := Dial(ctx, config)
	if err != nil {
		return highest, false, err
	}
	defer c.Close()
	err = c.call(ctx, func(ctx context.Context) error {
		stream, err := c.rpc.StreamChannel(ctx)
		if err != nil {
			return err
		}
		// If sending fails, receiving says why.
		_ = stream.Send(&pb.StreamMessageRequest{Update: &pb.StreamMessageRequest_Arbitration{
			Arbitration: &pb.MasterArbitrationUpdate{DeviceId: c.device},
		}})
		for {
			in, err := stream.Recv()
			if err != nil {
				return err
			}
			highest = electionOf(in.GetArbitration().GetElectionId())
			held = codes.Code(in.GetArbitration().GetStatus().GetCode()) == codes.AlreadyExists
			if !held {
				return nil
			}
			// The switch says when its primary leaves.
			time.AfterFunc(leavingTime, func() { c.end(ErrHeld) })
		}
	})
	if errors.Is(err, ErrHeld) {
		err = nil
	}
	return highest, held, err
}

// Inspect returns a client of the service that an XDP switch has beside P4Runtime.
func (c *Client) Inspect() inspect.Client { return inspect.Client{Conn: c.conn} }

// AnswersForRegisters reports whether a BMv2's program has p4/include/inspect.p4. A P4Info does
// not show that, but it shows the counter pinned_stages, which the same programs have.
func (c *Client) AnswersForRegisters(ctx context.Context) (bool, error) {
	has, err := c.pipeline(ctx, pb.GetForwardingPipelineConfigRequest_P4INFO_AND_COOKIE)
	for _, counter := range has.GetP4Info().GetCounters() {
		if counter.GetPreamble().GetId() == counterPinnedStages {
			return true, nil
		}
	}
	return false, err
}

// PacketOut sends a packet to the switch's CPU port.
func (c *Client) PacketOut(payload []byte) error {
	if c.stream == nil {
		return ErrNotPrimary
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	return c.stream.Send(&pb.StreamMessageRequest{
		Update: &pb.StreamMessageRequest_Packet{Packet: &pb.PacketOut{Payload: payload}},
	})
}

// PacketsIn carries the packets from the CPU port. Those that are not received in time are dropped.
func (c *Client) PacketsIn() <-chan []byte { return c.packetsIn }
