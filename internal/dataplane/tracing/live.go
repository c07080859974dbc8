package tracing

import (
	"context"
	"errors"

	"huecache/internal/dataplane/entries"
	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
)

// OnSwitch traces a frame through a live switch, whose tables but for content the caller has
// read. No packet is sent, and the switch's counters, pins and changes stay as they are.
func OnSwitch(
	ctx context.Context, client *p4rt.Client, rules *steer.Tables, names *entries.Names, frame []byte,
) (*Trace, error) {
	t, dst := *rules, destination(rules.Site, frame)
	if dst != nil {
		action, found, err := client.Get(ctx, steer.Key{Table: steer.ContentTable, Hash: dst.Hash})
		if err != nil {
			return nil, err
		}
		if found {
			t.Content = []steer.ContentEntry{steer.NewContentEntry(dst.Hash, action.Node)}
		}
	}
	outcome, err := client.Inspect().Try(ctx, inspect.Trial{Frame: frame, Destination: dst})
	if errors.Is(err, inspect.ErrUnsupported) {
		return withoutState(ctx, client, &t, names, frame)
	}
	if err != nil {
		return nil, err
	}
	if len(outcome.Counted) == 0 {
		return nil, errors.New("the switch has counted the frame in no outcome")
	}
	return newTrace(&t, names, frame, outcome), nil
}

func withoutState(
	ctx context.Context, client *p4rt.Client, t *steer.Tables, names *entries.Names, frame []byte,
) (*Trace, error) {
	sizes, err := client.Sizes(ctx)
	if err != nil {
		return nil, err
	}
	trace := OnTables(t, names, frame)
	if isBMv2 := sizes[steer.RouteTable] > 0; isBMv2 {
		trace = newTrace(t, names, frame, onBMv2(t, newModel(t, frame), frame))
	}
	trace.Warnings = append(trace.Warnings,
		"this switch does not show its changes and pins, so the trace is that of a new connection")
	return trace, nil
}
