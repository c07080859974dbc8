package p4rt

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

func (c *Client) read(ctx context.Context, filter *pb.Entity, each func(entity []byte) error) error {
	// BMv2 crashes at a read that meets the controller's installing of its first pipeline.
	if c.election == (ElectionID{}) && !c.hasPipeline.Load() {
		if _, err := c.pipeline(ctx, pb.GetForwardingPipelineConfigRequest_P4INFO_AND_COOKIE); err != nil {
			return err
		}
		c.hasPipeline.Store(true)
	}
	return c.call(ctx, func(ctx context.Context) error {
		stream, err := c.rpc.Read(ctx, &pb.ReadRequest{DeviceId: c.device, Entities: []*pb.Entity{filter}})
		if err != nil {
			return err
		}
		for {
			var answer emptypb.Empty
			if err := stream.RecvMsg(&answer); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			if _, err := split(&answer, readResponseEntities, each); err != nil {
				return err
			}
		}
	})
}

func (c *Client) readEntries(ctx context.Context, filter *pb.TableEntry, each func(steer.Entry)) error {
	var foreign []*pb.Entity
	err := c.read(ctx, entity(filter), func(b []byte) error {
		if e, ok := parseContentEntity(b); ok {
			each(e)
			return nil
		}
		in := new(pb.Entity)
		if err := proto.Unmarshal(b, in); err != nil || in.GetTableEntry() == nil || isReset(in.GetTableEntry()) {
			return err
		}
		e, err := decodeEntry(in.GetTableEntry())
		if err != nil && c.election != (ElectionID{}) && !filter.IsDefaultAction {
			foreign = append(foreign, in)
			return nil
		} else if err != nil {
			return fmt.Errorf("the switch holds an entry that huecache cannot have written: %s",
				status.Convert(err).Message())
		}
		each(e)
		return nil
	})
	// BMv2 takes entries from other tools that no steer.Entry can describe. A primary
	// deletes them, since it could never bring the table to what it wants otherwise.
	for i := 0; err == nil && i < len(foreign); i++ {
		var refused []refusal
		update := &pb.Update{Type: pb.Update_DELETE, Entity: foreign[i]}
		refused, err = c.send(ctx, appendMessage(nil, writeRequestUpdates, update), 1)
		if len(refused) > 0 {
			err = fmt.Errorf("deleting an entry that huecache cannot have written: %w", refused[0])
		}
	}
	return err
}

// Read calls each for every entry of a table, in any order.
func (c *Client) Read(ctx context.Context, table steer.Table, each func(steer.Entry)) error {
	return c.readEntries(ctx, &pb.TableEntry{TableId: layouts[table].id, IsDefaultAction: table == steer.SiteTable},
		each)
}

// Get reads one entry.
func (c *Client) Get(ctx context.Context, key steer.Key) (action steer.Action, found bool, err error) {
	err = c.readEntries(ctx, encodeKey(key), func(e steer.Entry) {
		// A key that matches everything reads the whole table.
		if e.Key == key {
			action, found = e.Action, true
		}
	})
	if status.Code(err) == codes.NotFound {
		// That is how BMv2 answers for an absent entry, and any switch for an
		// unknown device.
		_, err = c.pipeline(ctx, pb.GetForwardingPipelineConfigRequest_COOKIE_ONLY)
	}
	return action, found, err
}

// Tables reads every table.
func (c *Client) Tables(ctx context.Context) (*steer.Tables, error) {
	t, err := c.Rules(ctx)
	if err != nil {
		return nil, err
	}
	err = c.Read(ctx, steer.ContentTable, func(e steer.Entry) {
		t.Content = append(t.Content, steer.NewContentEntry(e.Key.Hash, e.Action.Node))
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(t.Content)
	return t, nil
}

// Rules reads every table but content.
func (c *Client) Rules(ctx context.Context) (*steer.Tables, error) {
	var rules []steer.Entry
	for table := range steer.NumTables {
		if table == steer.ContentTable {
			continue
		}
		if err := c.Read(ctx, table, func(e steer.Entry) { rules = append(rules, e) }); err != nil {
			return nil, err
		}
	}
	return steer.Collect(slices.Values(rules)), nil
}

// Decide says where the switch sends a new flow to an address. Of the content
// table, the tables that it returns hold only that address's entry.
func (c *Client) Decide(ctx context.Context, dst address.Content) (steer.Decision, *steer.Tables, error) {
	t, err := c.Rules(ctx)
	if err != nil {
		return steer.Decision{}, nil, err
	}
	action, found, err := c.Get(ctx, steer.Key{Table: steer.ContentTable, Hash: dst.Hash})
	if err != nil {
		return steer.Decision{}, nil, err
	}
	if found {
		t.Content = []steer.ContentEntry{steer.NewContentEntry(dst.Hash, action.Node)}
	}
	return t.Decide(dst), t, nil
}

// Counters reads the switch's counters.
func (c *Client) Counters(ctx context.Context) (counters steer.Counters, err error) {
	err = c.readCounts(ctx, counterOutcomes, counters[:])
	return counters, err
}

func (c *Client) readCounts(ctx context.Context, id uint32, counters []steer.Count) error {
	filter := &pb.Entity{Entity: &pb.Entity_CounterEntry{CounterEntry: &pb.CounterEntry{CounterId: id}}}
	return c.read(ctx, filter, func(b []byte) error {
		in := new(pb.Entity)
		if err := proto.Unmarshal(b, in); err != nil {
			return err
		}
		e := in.GetCounterEntry()
		if i := e.GetIndex().GetIndex(); i >= 0 && i < int64(len(counters)) {
			counters[i] = steer.Count{Packets: uint64(e.GetData().GetPacketCount()),
				Bytes: uint64(e.GetData().GetByteCount())}
		}
		return nil
	})
}
