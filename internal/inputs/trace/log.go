// Package trace counts the demand in request logs, and replays their requests in the
// order of their times. A log is read once, as a stream, so memory grows with its
// distinct objects and not with its lines.
//
// A request counts if it is a GET answered with 200 or 206. Servers log the bytes
// sent, which an aborted transfer cuts short, so a 200 stands for the largest size
// logged for its object, and at least 1. A 206 stands for its ranges, for which a
// cache fetches whole chunks.
//
// Start reading at Log in log.go, and then Read in read.go. spool.go sorts the requests
// in a temporary file. Package logformat parses the lines.
package trace

import (
	"cmp"
	"context"
	"slices"
	"time"

	"huecache/internal/inputs/demand"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/logformat"
	"huecache/solver"
)

// Source is one log file.
type Source struct {
	// Path is "-" for standard input.
	Path string
	// Node, if set, names the node at which all of the file's requests arrive.
	Node string
}

// Options say how logs are read. Only Nodes must be set.
type Options struct {
	input.Options
	Format logformat.Options
	// Nodes are the names of the topology's nodes.
	Nodes []string
	// Clients, if set, places clients. Others go to a node by a hash.
	Clients *Clients
	Naming  demand.Naming
	// IgnoreHost and IgnoreQuery make one object of URLs that differ only there.
	IgnoreHost, IgnoreQuery bool
	// TrustTimes lets a few times far from all others stretch the period.
	TrustTimes bool
	// Replay keeps the requests for Log.Replay, until Log.Close. Without it, only
	// their totals are kept, for Log.Totals.
	Replay bool
	// Progress, if set, hears now and then of the lines and the stored bytes read.
	Progress func(lines, bytes int64)
}

// Object is what one URL names, or some of its chunks where ranges were asked for.
type Object struct {
	// URL is a normalised URL, a bare path, or the ID of a log without URLs.
	URL  string
	Size int64
	// Content indexes Log.Contents. Parts and group rules make objects share one.
	Content int32
}

// Request is one counted line, or its share of one part of an object.
type Request struct {
	// Time runs from the first request, and never steps backwards.
	Time time.Duration
	// Node indexes Options.Nodes, and Object indexes Log.Objects.
	Node, Object int32
	// Continued marks the parts of a line after its first.
	Continued bool
	// Unasked is the bytes of the part that lie outside the line's range. A cache
	// fetches and stores them too, but the client does not get them.
	Unasked int32
}

// Log is what a set of log files holds.
type Log struct {
	Objects []Object
	// URLs counts the objects with all parts of one as one.
	URLs int
	// Contents have the total size of their objects, and no origin delay.
	Contents []solver.Content
	// Requests counts the requests that Replay yields.
	Requests int64
	// Sent is the sum of the sizes as they were logged.
	Sent float64
	// LeftOut is the traffic that is in no other field.
	LeftOut LeftOut
	// Start is the time of the first request, in the log's own epoch, and Span the
	// time from there to the last.
	Start time.Time
	Span  time.Duration
	// Placed is the share of the requests whose node was given and not hashed.
	Placed float64
	// Account says how the files were understood, and Warnings what was assumed.
	Account  string
	Warnings []string

	spool, leftOutSpool *spool
	nodes               int
	// places has an entry for each URL, by the number that it has in the spool.
	places []place
	rows   []solver.Demand
}

// place is where a URL is in Log.Objects.
type place struct {
	first int32
	parts *parts // nil for an object in one piece
}

// Replay calls visit for each request in order, until it fails. It needs
// Options.Replay, and may run any number of times, also at once.
func (l *Log) Replay(visit func(Request) error) error {
	start, lines := l.Start.UnixMicro(), int64(0)
	return l.spool.each(func(r record) error {
		at := l.places[r.url]
		q := Request{Node: r.node, Object: at.first}
		q.Time = time.Duration(min(max(0, r.time-start), l.Span.Microseconds())) * time.Microsecond
		if !r.continued {
			lines++
		}
		if q.Node == anyNode {
			q.Node = int32(spread(lines-1, l.nodes))
		}
		if at.parts == nil {
			return visit(q)
		}
		from, to := at.parts.asked(r)
		first, end := at.parts.covering(from, to)
		for part := first; part < end; part++ {
			q.Object, q.Continued = at.first+int32(part), r.continued || part > first
			q.Unasked = at.parts.outside(part, from, to)
			if err := visit(q); err != nil {
				return err
			}
		}
		return nil
	})
}

// Close frees what Replay needs.
func (l *Log) Close() {
	l.spool.close()
	l.leftOutSpool.close()
	l.spool, l.leftOutSpool = nil, nil
}

// Demand is Totals for the programs that reach a Log through testbed.Config. It
// returns nil where that fails.
func (l *Log) Demand() *demand.Table {
	table, _ := l.Totals(context.Background())
	return table
}

// Totals sums the requests. A request for one object of several counts as the
// share of their content's size that it asks for, so that traffic comes out right.
func (l *Log) Totals(ctx context.Context) (*demand.Table, error) {
	if l.rows == nil {
		if err := l.total(ctx); err != nil {
			return nil, err
		}
	}
	return &demand.Table{Contents: slices.Clone(l.Contents), Rows: l.rows, Period: l.Span.Seconds(), InBytes: true}, nil
}

func (l *Log) total(ctx context.Context) error {
	type pair struct{ content, node int32 }
	sums, done := map[pair]float64{}, 0
	err := l.Replay(func(q Request) error {
		o := &l.Objects[q.Object]
		sums[pair{o.Content, q.Node}] += float64(o.Size-int64(q.Unasked)) / l.Contents[o.Content].Size
		done++
		if done%checkEvery != 0 {
			return nil
		} else if len(sums) > demand.MaxRows {
			return errTooManyRows
		}
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	l.rows = make([]solver.Demand, 0, len(sums))
	for p, requests := range sums {
		l.rows = append(l.rows, solver.Demand{Node: p.node, Content: p.content, Requests: requests})
	}
	slices.SortFunc(l.rows, func(a, b solver.Demand) int { return int(cmp.Or(a.Content-b.Content, a.Node-b.Node)) })
	return nil
}
