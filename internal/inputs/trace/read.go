package trace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"huecache/internal/inputs/demand"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/logformat"
	"huecache/internal/inputs/topology"
)

// checkEvery is how many requests pass between reports of progress, and between
// looks at whether the work is still wanted.
const checkEvery = 1 << 14

var errTooManyRows = fmt.Errorf("the log has more than the limit of %d pairs of node and content; use a shorter one",
	demand.MaxRows)

// Read reads logs, and puts their requests in the order of their times.
func Read(ctx context.Context, sources []Source, opts Options) (*Log, error) {
	opts.Binary, opts.Format.Decimal = logformat.IsBinary, opts.Decimal
	r := &reader{Log: &Log{spool: new(spool), leftOutSpool: new(spool), nodes: len(opts.Nodes)}, opts: opts}
	r.catalogue = catalogue{opts: &r.opts, ids: map[uint64]int32{}}
	r.placer = placer{index: topology.NewIndex(opts.Nodes), nodes: len(opts.Nodes), clients: opts.Clients}
	err := r.read(ctx, sources)
	if err != nil || !opts.Replay {
		r.Close()
	}
	if err != nil {
		return nil, err
	}
	return r.Log, nil
}

type reader struct {
	*Log
	opts      Options
	catalogue catalogue
	placer    placer
	readers   readers
	files     []fileAccount

	// stored and lines are those of the files that have been read.
	stored, lines int64
	// partial counts the 206s, and guessed those of them without a range.
	partial, guessed int64
}

func (r *reader) read(ctx context.Context, sources []Source) error {
	if err := r.opts.Format.Validate(); err != nil {
		return err
	}
	for _, source := range sources { // before a long read
		if _, err := r.placer.index.Find(source.Node); source.Node != "" && err != nil {
			return input.Errorf(source.Path, 0, "%w", err)
		}
	}
	for _, source := range sources {
		if err := r.readFile(ctx, source); err != nil {
			return err
		}
	}
	if r.Requests == 0 {
		return input.Errorf(r.files[0].name, 0,
			"has no GET request that was answered with 200 or 206; use a log with cacheable requests")
	}
	return r.finish(ctx)
}

func (r *reader) readFile(ctx context.Context, source Source) error {
	f, err := input.Open(source.Path, r.opts.Options)
	if err != nil {
		return err
	}
	defer f.Close()
	if !f.IsBinary() && r.opts.Format.Columns == "" && demand.IsTable(f) {
		return f.Errorf(0, "is a demand table, not a log; pass it with --demand")
	}
	entries, err := logformat.NewReader(f, r.opts.Format)
	if err != nil {
		return err
	}
	entries.LeftOut = r.leaveOut
	for node := []byte(source.Node); ; {
		e, err := entries.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		if len(node) > 0 {
			e.Node = node
		}
		if err := r.count(e, f, entries); err != nil {
			return err
		}
		if r.Requests%checkEvery == 0 {
			if r.opts.Progress != nil {
				r.opts.Progress(r.lines+int64(entries.Line()), r.stored+f.Progress())
			}
			if ctx.Err() != nil {
				return ctx.Err()
			}
		}
	}
	a := fileAccount{f.Name, entries.Account()}
	r.files, r.stored, r.lines = append(r.files, a), r.stored+f.Progress(), r.lines+int64(entries.Line())
	return a.failure()
}

func (r *reader) count(e *logformat.Entry, f *input.File, entries *logformat.Reader) error {
	id, err := r.catalogue.find(e)
	if err != nil {
		entries.Skip(err)
		return nil
	}
	node, err := r.placer.place(e)
	switch {
	case err != nil:
		return f.Errorf(entries.Line(), "%w", err)
	case len(r.catalogue.urls) > demand.MaxContents:
		return f.Errorf(entries.Line(), "has more than the limit of %d objects; use a shorter log", demand.MaxContents)
	case r.placer.unlisted == 1 && r.placer.firstUnlisted == "":
		r.placer.firstUnlisted = f.Errorf(entries.Line(), "client %.60q", e.Client).Error()
	}
	u := &r.catalogue.urls[id]
	next := record{time: microseconds(e.Time), node: int32(node), url: id}
	u.first = min(u.first, next.time)
	r.Requests++
	r.Sent += float64(e.Size)
	if e.Partial {
		return r.countRanges(e, u, next)
	}
	u.whole = max(u.whole, e.Size, 1)
	return r.spool.add(next)
}

// countRanges adds a record for each range of a 206.
func (r *reader) countRanges(e *logformat.Entry, u *loggedURL, next record) error {
	r.partial++
	if u.parts == nil {
		u.parts = newParts()
	}
	u.parts.total = max(u.parts.total, e.Total)
	ranges := e.Ranges
	if len(ranges) == 0 {
		only := logformat.Range{Offset: e.Offset, Size: max(1, e.Size)}
		if only.Offset == logformat.Unknown {
			r.guessed++
			only.Offset = r.readers.advance(e.Client, next.url, only.Size, max(u.whole, u.parts.total))
		}
		ranges = []logformat.Range{only}
	}
	for i, part := range ranges {
		next.from, next.to, next.continued = part.Offset, part.Offset+part.Size, i > 0
		u.parts.add(next.from, next.to, e.Bounded)
		if err := r.spool.add(next); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) finish(ctx context.Context) error {
	r.spool.finish()
	r.finishLeftOut()
	first, last, outliers := r.spool.ends.period(r.opts.TrustTimes)
	r.Start, r.Span = time.UnixMicro(first).UTC(), time.Duration(last-first)*time.Microsecond
	r.Placed = float64(r.placer.named+r.placer.listed) / float64(r.Requests)
	r.catalogue.list(r.Log)
	r.Account, r.Warnings = r.account(), r.warnings(outliers)
	r.catalogue = catalogue{}
	if !r.opts.Replay {
		return r.total(ctx)
	}
	if r.partial == 0 {
		return nil
	}
	r.Requests = 0
	return r.spool.each(func(line record) error {
		from, to := 0, 1
		if parts := r.places[line.url].parts; parts != nil {
			from, to = parts.covering(parts.asked(line))
		}
		r.Requests += int64(to - from)
		return nil
	})
}
