package p4rttest

import (
	"context"
	"errors"
	"io"
	"math"
	"slices"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/poll"
)

// controller dials in a term, for which the store answers with stale.
func (c *check) controller(term uint64, stale error) (*p4rt.Client, error) {
	config := c.Config
	config.Election.Low, config.Confirm = term, func(context.Context) error { return stale }
	client, err := p4rt.Dial(c.ctx, config)
	if err == nil {
		c.Cleanup(func() { client.Close() })
	}
	return client, err
}

// returns dials as a controller does, until the switch has seen its visitor leave.
func (c *check) returns(term uint64) *p4rt.Client {
	c.Helper()
	var client *p4rt.Client
	c.ok(poll.Until(c.Context(), patience, func() (err error) {
		client, err = c.controller(term, nil)
		return err
	}))
	return client
}

// visitors has tools take the switch from its controller.
func visitors(c *check) {
	visit := func(high, low uint64) *p4rt.Client {
		config := c.Config
		config.Election = p4rt.ElectionID{High: high, Low: low}
		tool, err := p4rt.Dial(c.ctx, config)
		c.ok(err)
		c.Cleanup(func() { tool.Close() })
		return tool
	}
	client, _ := c.primary(1)
	// BMv2 takes this entry, which no steer.Entry can describe.
	if c.write("INSERT", `table_id: <partition> match { field_id: 1 exact { value: "\1" } }
		match { field_id: 2 lpm { value: "\1\1\1\1\1\1" prefix_len: 48 } }
		action { action { action_id: <choose> params { param_id: 1 value: "\1" } } }`) == codes.OK {
		c.holds(client, nil)
	}
	if left := c.read("table_id: <partition>"); len(left) != 0 {
		c.Errorf("a tool's entry outlives the controller's reading: %v", left)
	}

	if !c.BMv2 {
		c.ok(client.Write(c.ctx, updates(steer.Insert, content(998, 1))))
		partialReads(c)
		const tagged = `table_id: <content> match { field_id: 1 exact { value: "\7\7" } } controller_metadata: 7
			action { action { action_id: <choose> params { param_id: 1 value: "\1" } } }`
		if got := c.write("INSERT", tagged); got != codes.Unimplemented {
			c.Errorf("metadata that would not be read back: %v", got)
		}
	}

	shell := visit(1, 0) // p4runtime-shell's default, and it stays connected
	deposed := errors.New("deposed")
	if _, err := c.controller(100, deposed); !errors.Is(err, deposed) || shell.Err() != nil {
		c.Fatalf("a replaced controller got %v, and the shell %v", err, shell.Err())
	}
	client, err := c.controller(100, nil)
	c.ok(err)
	c.ok(client.Write(c.ctx, updates(steer.Insert, content(999, 1))))

	// A later term still takes the switch from an earlier one, and not the reverse.
	successor, err := c.controller(101, nil)
	c.ok(err)
	if _, err := c.controller(100, nil); !errors.Is(err, p4rt.ErrNotPrimary) ||
		!errors.Is(c.ends(client), p4rt.ErrNotPrimary) {
		c.Errorf("an earlier term got %v", err)
	}

	for _, high := range []uint64{7, math.MaxUint64} {
		tool := visit(high, math.MaxUint64)
		_ = c.ends(successor)
		if _, err := c.controller(101, nil); !errors.Is(err, p4rt.ErrNotPrimary) {
			c.Errorf("beside a tool whose ID is above every term: %v", err)
		}
		tool.Close()
		successor = c.returns(101)
		c.ok(successor.Write(c.ctx, updates(steer.Modify, content(999, 2))))
	}
}

// partialReads has a tool read everything at once, the switch's one entry included.
func partialReads(c *check) {
	const good = "entities { table_entry { table_id: <content> } }"
	for others, want := range map[string][]codes.Code{
		"entities { meter_entry {} } entities { register_entry {} } entities { direct_counter_entry {} }": nil,
		"entities { table_entry { controller_metadata: 7 } }":                                             nil,
		"entities { meter_entry { meter_id: 5 } } entities {}": {codes.NotFound, codes.InvalidArgument,
			codes.OK},
	} {
		req := new(pb.ReadRequest)
		c.parse("device_id: 1 "+others+good, req)
		stream, err := c.rpc.Read(c.ctx, req)
		c.ok(err)
		answer, err := stream.Recv()
		c.ok(err)
		_, err = stream.Recv()
		var got []codes.Code
		for _, detail := range status.Convert(err).Details() {
			got = append(got, codes.Code(detail.(*pb.Error).CanonicalCode))
		}
		if len(answer.Entities) != 1 || !slices.Equal(got, want) || errors.Is(err, io.EOF) != (want == nil) {
			c.Errorf("beside %s: read %v, then %v with %v", others, answer, err, got)
		}
	}
}
