package observe

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// LogFormat is the syntax of the access log. `huecache plan --trace` reads each.
type LogFormat string

// The formats.
const (
	Combined LogFormat = "combined"
	// Extended is Combined, followed by the source, the peer and the times.
	Extended LogFormat = "extended"
	JSON     LogFormat = "json"
)

// Check says what is wrong with a format's name. The empty one means Combined.
func (f LogFormat) Check() error {
	switch f {
	case "", Combined, Extended, JSON:
		return nil
	}
	return fmt.Errorf("unknown log format %q; use %s, %s or %s", f, Extended, Combined, JSON)
}

const (
	// Lines are written in batches of logBatch bytes, or after logDelay.
	logBatch = 32 << 10
	logDelay = 200 * time.Millisecond
	// maxUnwritten bounds the lines that wait for a slow disk.
	maxUnwritten = 16 << 20
)

// LogLine is one request. URL is the origin's, so that plan names a content as
// the nodes do.
type LogLine struct {
	Time      time.Time  `json:"time"`
	Node      string     `json:"node"`
	Client    netip.Addr `json:"client"`
	Method    string     `json:"method"`
	URL       string     `json:"url"`
	Protocol  string     `json:"protocol"`
	Status    int        `json:"status"`
	Bytes     int64      `json:"bytes"`
	Source    Source     `json:"source,omitempty"`
	Seconds   float64    `json:"seconds"`
	Referer   string     `json:"referer,omitempty"`
	UserAgent string     `json:"user_agent,omitempty"`
	Cut       Cause      `json:"cut,omitempty"`
	// Peer is the cache that supplied the response. UpstreamSeconds is the time spent waiting for
	// homes, and for the headers of peers and origins.
	Peer            string  `json:"peer,omitempty"`
	UpstreamSeconds float64 `json:"upstream_seconds,omitempty"`
}

// format returns the line without its end.
func (line *LogLine) format(format LogFormat) []byte {
	if format == JSON {
		text, _ := json.Marshal(line) // it has no value that JSON lacks
		return text
	}
	text := fmt.Appendf(nil, `%s - - [%s] "%s %s %s" %d %d "%s" "%s"`, line.Client,
		line.Time.Format("02/Jan/2006:15:04:05 -0700"),
		escape(line.Method), escape(line.URL), line.Protocol, line.Status, line.Bytes, escape(line.Referer),
		escape(line.UserAgent))
	if format == Extended {
		text = fmt.Appendf(text, ` source=%s peer="%s" seconds=%.6f upstream_seconds=%.6f cut=%s`,
			escape(string(line.Source)), escape(line.Peer), line.Seconds, line.UpstreamSeconds,
			escape(string(line.Cut)))
	}
	return text
}

// AccessLog writes lines in batches, and in the background: no request waits for its disk.
// It is safe for concurrent use.
type AccessLog struct {
	To     io.Writer
	Format LogFormat
	Logger *slog.Logger

	// newest leads to the lines that wait. Requests add to them without a lock, since every hit does.
	newest atomic.Pointer[waitingLine]
	// flushDue says that a flush in the background has yet to take those lines.
	flushDue atomic.Bool

	mu      sync.Mutex
	spare   []byte
	writing chan struct{} // set while a batch is being written, and closed when it has been
}

// waitingLine is a line that has not been written. It never changes once it is in the list.
type waitingLine struct {
	text    []byte // without the line's end
	earlier *waitingLine
	start   int // its offset in the batch
}

// end returns the size of the batch up to and with this line, which may be nil.
func (w *waitingLine) end() int {
	if w == nil {
		return 0
	}
	return w.start + len(w.text) + len("\n")
}

// ShowsUpstream reports whether the lines give the peer and the upstream time. A nil log has no lines.
func (l *AccessLog) ShowsUpstream() bool {
	return l != nil && (l.Format == Extended || l.Format == JSON)
}

// Write adds a line. It reports false if the line is lost, since too many wait to be written.
func (l *AccessLog) Write(line *LogLine) bool {
	added := &waitingLine{text: line.format(l.Format)}
	for {
		added.earlier = l.newest.Load()
		added.start = added.earlier.end()
		if added.start >= maxUnwritten {
			return false
		}
		if l.newest.CompareAndSwap(added.earlier, added) {
			break
		}
	}
	if added.start < logBatch && added.end() >= logBatch {
		go l.flushUnlessDue()
	} else if added.start == 0 {
		time.AfterFunc(logDelay, l.flushUnlessDue)
	}
	return true
}

// flushUnlessDue keeps goroutines from piling up behind a slow disk.
func (l *AccessLog) flushUnlessDue() {
	if l.flushDue.CompareAndSwap(false, true) {
		_ = l.Flush() // it logs a failure
	}
}

// escape writes quotes, backslashes and all but printable ASCII as \xHH.
func escape(text string) []byte {
	var out []byte
	for _, c := range []byte(cmp.Or(text, "-")) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' {
			out = fmt.Appendf(out, `\x%02X`, c)
		} else {
			out = append(out, c)
		}
	}
	return out
}

// Flush writes the lines that wait. A nil log has none.
func (l *AccessLog) Flush() error {
	if l == nil {
		return nil
	}
	batch := l.takeBatch()
	defer l.endBatch(batch)
	if len(batch) == 0 {
		return nil
	}
	_, err := l.To.Write(batch)
	if err != nil {
		l.Logger.Warn("lines of the access log are lost", "error", err)
	}
	return err
}

// takeBatch waits until the batch before is written, so that the lines keep their order.
func (l *AccessLog) takeBatch() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.writing != nil {
		written := l.writing
		l.mu.Unlock()
		<-written
		l.mu.Lock()
	}
	l.writing = make(chan struct{})
	l.flushDue.Store(false)
	newest := l.newest.Swap(nil)
	batch := slices.Grow(l.spare, newest.end())[:newest.end()]
	l.spare = nil
	for line := newest; line != nil; line = line.earlier {
		copy(batch[line.start:], line.text)
		batch[line.end()-1] = '\n'
	}
	return batch
}

func (l *AccessLog) endBatch(batch []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if cap(batch) <= 4*logBatch {
		l.spare = batch[:0]
	}
	close(l.writing)
	l.writing = nil
}

// OpenLog returns a writer that appends to the file that has this name at the
// time of each write, so that rotating the log needs no signal.
func OpenLog(path string) (io.Writer, error) {
	_, err := logFile(path).Write(nil)
	return logFile(path), err
}

type logFile string

func (path logFile) Write(p []byte) (int, error) {
	f, err := os.OpenFile(string(path), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	return f.Write(p)
}
