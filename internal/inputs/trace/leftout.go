package trace

import (
	"math"
	"time"

	"huecache/internal/inputs/logformat"
)

// LeftOut is the traffic of a log that no cache can serve: tunnels, methods other than
// GET, and statuses other than 200 and 206.
type LeftOut struct {
	Bytes float64 `json:"bytes"`
	// TunnelBytes are those of Bytes that CONNECT requests carried.
	TunnelBytes float64 `json:"tunnel_bytes"`
	// Share is Bytes over all bytes of the log.
	Share float64 `json:"share"`
	// UnreadLines counts the lines that were not understood, whose bytes are unknown.
	UnreadLines int64 `json:"unread_lines"`
}

func (r *reader) leaveOut(o logformat.Omission) error {
	r.LeftOut.Bytes += float64(o.Size)
	if o.Tunnel {
		r.LeftOut.TunnelBytes += float64(o.Size)
	}
	if o.Size == 0 || !r.opts.Replay {
		return nil
	}
	return r.leftOutSpool.add(record{time: microseconds(o.Time), to: o.Size})
}

func (r *reader) finishLeftOut() {
	r.leftOutSpool.finish()
	if r.LeftOut.Bytes > 0 {
		r.LeftOut.Share = r.LeftOut.Bytes / (r.LeftOut.Bytes + r.Sent)
	}
	for _, file := range r.files {
		r.LeftOut.UnreadLines += file.skipped()
	}
}

// ReplayLeftOut calls visit in order for each request of LeftOut from Start on, with its
// time since then. It needs Options.Replay.
func (l *Log) ReplayLeftOut(visit func(at time.Duration, bytes int64)) error {
	start := l.Start.UnixMicro()
	return l.leftOutSpool.each(func(r record) error {
		if since := r.time - start; since >= 0 && since <= maxSpan.Microseconds() {
			visit(time.Duration(since)*time.Microsecond, r.to)
		}
		return nil
	})
}

func microseconds(seconds float64) int64 { return int64(math.Round(seconds * 1e6)) }
