package tracing

import (
	"context"
	"errors"
	"slices"

	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/registers"
	"huecache/internal/dataplane/steer"
	"huecache/internal/tools/entries"
)

// Live is one frame's trace on a live switch. No packet enters the pipeline, and the
// switch's counters, pins and changes stay as they are.
type Live struct {
	client *p4rt.Client
	tables *steer.Tables
	names  *entries.Names
	frame  []byte
}

// NewLive adds the frame's content entry to a switch's other tables, which the caller has read.
func NewLive(
	ctx context.Context, client *p4rt.Client, rules *steer.Tables, names *entries.Names, frame []byte,
) (*Live, error) {
	l, dst := &Live{client, new(*rules), names, frame}, destination(rules.Site, frame)
	if dst == nil {
		return l, nil
	}
	action, found, err := client.Get(ctx, steer.Key{Table: steer.ContentTable, Hash: dst.Hash})
	if found {
		l.tables.Content = []steer.ContentEntry{steer.NewContentEntry(dst.Hash, action.Node)}
	}
	return l, err
}

// OnXDP has the switch run its program on the frame.
func (l *Live) OnXDP(ctx context.Context) (*Trace, error) {
	trial := inspect.Trial{Frame: l.frame, Destination: destination(l.tables.Site, l.frame)}
	outcome, err := l.client.Inspect().Try(ctx, trial)
	if err != nil {
		return nil, err
	}
	if len(outcome.Counted) == 0 {
		return nil, errors.New("the switch has counted the frame in no outcome")
	}
	return newTrace(l.tables, l.names, l.frame, outcome), nil
}

// OnBMv2 runs the model on the switch's tables and registers.
func (l *Live) OnBMv2(ctx context.Context, reader *registers.Reader) (*Trace, error) {
	s, dst := newModel(l.tables, l.frame), destination(l.tables.Site, l.frame)
	if err := reader.Restore(ctx, s, l.tables.Site, dst); err != nil {
		return nil, err
	}
	outcome := onBMv2(l.tables, s, l.frame)
	if dst != nil {
		unconcerned := func(c inspect.Change) bool { return !c.Concerns(*dst) }
		outcome.Changes = slices.DeleteFunc(registers.ChangesOf(s.Cells()), unconcerned)
	}
	return newTrace(l.tables, l.names, l.frame, outcome), nil
}

// Steady is for a switch whose changes and pins cannot be read.
func (l *Live) Steady(isBMv2 bool) *Trace {
	if isBMv2 {
		return newTrace(l.tables, l.names, l.frame, onBMv2(l.tables, newModel(l.tables, l.frame), l.frame))
	}
	return OnTables(l.tables, l.names, l.frame)
}
