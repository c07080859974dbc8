package p4rt

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// maxBackoff ends the wait for a switch to notice that an earlier stream with our
// election ID has closed.
const firstBackoff, maxBackoff = 10 * time.Millisecond, 2 * time.Second

// claim makes the client primary. A switch remembers the highest election ID that
// it has seen, so without a way above it one visit by a tool would shut the
// controller out for good.
func (c *Client) claim(confirm func(context.Context) error) error {
	err := c.becomePrimary()
	lost, ok := errors.AsType[*OutrankedError](err)
	if !ok || confirm == nil {
		return err
	}
	c.election, ok = lost.answer(c.election.Low)
	if !ok {
		return err
	}
	if stale := confirm(c.session); stale != nil {
		return fmt.Errorf("%w, and %w", err, stale)
	}
	return c.becomePrimary()
}

// answer returns the ID with which the controller of a term takes the switch back.
// It keeps the term in the low half, so that later terms still win. An ID that may
// be of a later term keeps the switch for as long as its holder is connected.
func (e *OutrankedError) answer(term uint64) (ElectionID, bool) {
	switch {
	case e.Highest.Low <= term:
		return ElectionID{e.Highest.High, term}, true
	case e.Highest.High < math.MaxUint64:
		return ElectionID{e.Highest.High + 1, term}, e.Vacant
	}
	return e.Highest, e.Vacant
}

func (c *Client) becomePrimary() error {
	for wait := firstBackoff; ; wait *= 2 {
		ctx, hangUp := context.WithCancel(c.session)
		stream, err := c.arbitrate(ctx)
		if err == nil {
			c.stream = stream
			go func() {
				defer hangUp()
				c.end(c.receive(stream))
			}()
			return nil
		}
		hangUp()
		if status.Code(err) != codes.InvalidArgument {
			return explain(err)
		}
		if wait > maxBackoff {
			return fmt.Errorf("another controller is connected with election ID %s: %w", c.election, explain(err))
		}
		select {
		case <-time.After(wait):
		case <-c.Done():
			return c.Err()
		}
	}
}

func (c *Client) arbitrate(ctx context.Context) (pb.P4Runtime_StreamChannelClient, error) {
	stream, err := c.rpc.StreamChannel(ctx)
	if err != nil {
		return nil, err
	}
	// If sending fails, receiving says why.
	_ = stream.Send(&pb.StreamMessageRequest{Update: &pb.StreamMessageRequest_Arbitration{
		Arbitration: &pb.MasterArbitrationUpdate{DeviceId: c.device, ElectionId: c.election.proto()},
	}})
	for {
		in, err := stream.Recv()
		if err != nil {
			return nil, err
		}
		if in.GetArbitration() != nil {
			return stream, outranked(in.GetArbitration())
		}
	}
}

func outranked(update *pb.MasterArbitrationUpdate) error {
	code := codes.Code(update.GetStatus().GetCode())
	if code == codes.OK {
		return nil
	}
	return &OutrankedError{electionOf(update.ElectionId), code == codes.NotFound}
}
