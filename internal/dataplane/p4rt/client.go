package p4rt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"huecache/internal/address"
)

const (
	// A switch is probed with a call, because BMv2 answers gRPC's own pings with
	// GOAWAY if they come more often than every five minutes.
	probeInterval = 5 * time.Second
	probeTimeout  = 15 * time.Second
	missBuffer    = 1024
	packetBuffer  = 64
)

// Config says how to reach one switch.
type Config struct {
	// Address is host:port, or unix:PATH.
	Address string
	// DeviceID is DefaultDeviceID if 0.
	DeviceID uint64
	// Election is zero for a client that only reads.
	Election ElectionID
	// Confirm, if set, lets the client raise Election.High where a tool has left a
	// higher ID. Election.Low must then rise with each new controller, and Confirm
	// must fail for one that has been replaced.
	Confirm func(context.Context) error
	// Dialer, if set, opens the connection, given Address.
	Dialer func(ctx context.Context, address string) (net.Conn, error)
	// Credentials is nil for plain text.
	Credentials grpc.DialOption
}

// Connect returns a bare gRPC connection, with limits that fit any answer.
func (c Config) Connect() (*grpc.ClientConn, error) {
	options := []grpc.DialOption{
		cmp.Or(c.Credentials, grpc.WithTransportCredentials(insecure.NewCredentials())),
		// BMv2 answers a read in one message.
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)),
		grpc.WithMaxHeaderListSize(8<<10 + writeBatch*errorSize),
		grpc.WithNoProxy(),
	}
	target := c.Address
	if c.Dialer != nil {
		options = append(options, grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return c.Dialer(ctx, c.Address)
		}))
		target = "passthrough:///switch"
	} else if !strings.HasPrefix(target, "unix:") {
		// A zone's percent sign would be read as a URL's escape.
		target = "passthrough:///" + strings.ReplaceAll(target, "%", "%25")
	}
	return grpc.NewClient(target, options...)
}

// Client is one session with one switch. It never reconnects, since a switch that
// comes back may have lost its tables: when Done closes, Close it and Dial again.
// Methods are safe for concurrent use.
type Client struct {
	conn     *grpc.ClientConn
	rpc      pb.P4RuntimeClient
	device   uint64
	election ElectionID
	session  context.Context
	end      context.CancelCauseFunc
	misses   chan address.Content

	// stream is a primary's. sending guards its Send.
	stream    pb.P4Runtime_StreamChannelClient
	sending   sync.Mutex
	packetsIn chan []byte

	hasPipeline atomic.Bool // as far as a client that only reads has seen
}

// Dial returns once the switch answers and, given an election ID, has made this
// client its primary. If a higher ID holds the switch, the error is an
// *OutrankedError. ctx bounds only the dialling.
func Dial(ctx context.Context, config Config) (*Client, error) {
	conn, err := config.Connect()
	if err != nil {
		return nil, err
	}
	c := &Client{
		conn: conn, rpc: pb.NewP4RuntimeClient(conn), device: cmp.Or(config.DeviceID, DefaultDeviceID),
		election: config.Election, misses: make(chan address.Content, missBuffer),
		packetsIn: make(chan []byte, packetBuffer),
	}
	c.session, c.end = context.WithCancelCause(context.Background())
	stop := context.AfterFunc(ctx, func() { c.end(context.Cause(ctx)) })
	if c.election == (ElectionID{}) {
		err = c.probe()
	} else {
		err = c.claim(config.Confirm)
	}
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	go c.watch()
	return c, nil
}

// Done closes when the switch goes away, or another controller takes it over.
func (c *Client) Done() <-chan struct{} { return c.session.Done() }

// Err says why Done has closed.
func (c *Client) Err() error { return context.Cause(c.session) }

// Misses carries the switch's miss reports, after EnsurePipeline. Reports that
// are not received in time are dropped. It never closes.
func (c *Client) Misses() <-chan address.Content { return c.misses }

// Close ends the session. The switch keeps its tables.
func (c *Client) Close() error {
	c.end(ErrClosed)
	return c.conn.Close()
}

// receive runs until the session is over. A deposed client leaves at once: BMv2
// would promote it again when its successor goes.
func (c *Client) receive(stream pb.P4Runtime_StreamChannelClient) error {
	for {
		in, err := stream.Recv()
		if err != nil {
			return fmt.Errorf("the switch went away: %w", explain(err))
		}
		if err := outranked(in.GetArbitration()); err != nil {
			return err
		}
		if packet := in.GetPacket(); packet != nil {
			select {
			case c.packetsIn <- packet.Payload:
			default:
			}
		}
		for _, data := range in.GetDigest().GetData() {
			if miss, ok := decodeMiss(data); ok {
				select {
				case c.misses <- miss:
				default:
				}
			}
		}
	}
}

func (c *Client) probe() error {
	ctx, cancel := context.WithTimeout(c.session, probeTimeout)
	defer cancel()
	_, err := c.rpc.Capabilities(ctx, &pb.CapabilitiesRequest{})
	return explain(err)
}

func (c *Client) watch() {
	for {
		select {
		case <-c.Done():
			return
		case <-time.After(probeInterval):
		}
		if err := c.probe(); err != nil {
			c.end(fmt.Errorf("the switch stopped answering: %w", err))
		}
	}
}

// call runs f with a context that also ends with the session.
func (c *Client) call(ctx context.Context, f func(context.Context) error) error {
	if err := c.Err(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.session, func() { cancel(c.Err()) })()
	err := f(ctx)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return explain(err)
}

// callError is a failed call, without gRPC's preamble in its text.
type callError struct{ status *status.Status }

func (e callError) Error() string              { return e.status.Message() }
func (e callError) GRPCStatus() *status.Status { return e.status }

func explain(err error) error {
	s, ok := status.FromError(err)
	switch {
	case err == nil || !ok || errors.As(err, new(callError)):
		return err
	case s.Code() == codes.PermissionDenied:
		return ErrNotPrimary
	case s.Code() == codes.FailedPrecondition:
		return ErrNoPipeline
	case s.Code() == codes.DeadlineExceeded:
		return context.DeadlineExceeded
	case s.Message() == "":
		return err
	}
	return callError{s}
}
