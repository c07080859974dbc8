package logformat

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"huecache/internal/inputs/input"
)

// maxSkippedRun ends the reading of a file that has stopped being a log.
const maxSkippedRun = 1_000_000

// lineReader turns the lines of one format into entries.
type lineReader struct {
	parser parser
	interpreter
	record  record
	entry   Entry
	wrapped bool // whether a line was in an envelope
}

func newLineReader(p parser, opts Options) *lineReader {
	return &lineReader{
		parser:      p,
		interpreter: interpreter{clock: clock{order: opts.DateOrder, unit: opts.TimeUnit}, decimal: opts.Decimal},
	}
}

// read fills the entry from a trimmed line.
func (r *lineReader) read(line []byte) error {
	if len(line) == 0 {
		return errNoRequest
	}
	table, hasHeadings := r.parser.(*table)
	if line[0] == '#' {
		if hasHeadings {
			table.heading(line)
		}
		return errNoRequest
	}
	if inner := unwrap(line); len(inner) > 0 {
		// The user's own format may describe the envelope too.
		err := r.readBare(inner)
		if _, own := r.parser.(*template); understood(err) || !own && !hasHeadings {
			r.wrapped = r.wrapped || understood(err)
			return err
		}
	}
	err := r.readBare(line)
	if hasHeadings && !understood(err) && table.heading(line) {
		return errNoRequest
	}
	return err
}

func (r *lineReader) readBare(line []byte) error {
	r.record = record{}
	if err := r.parser.parse(line, &r.record); err != nil {
		return err
	}
	return r.interpret(&r.record, &r.entry)
}

// CombinedParser reads single lines in the Common or the combined format, for a
// log that is followed as it grows. The zero value is ready.
type CombinedParser struct{ lines *lineReader }

// Parse returns a line's URL and the bytes sent, and whether the request counts.
func (p *CombinedParser) Parse(line []byte) (url string, size int64, counts bool, _ error) {
	if p.lines == nil {
		p.lines = newLineReader(newCommon(), Options{})
	}
	if err := p.lines.read(trimLine(line)); !understood(err) {
		return "", 0, false, err
	} else if err != nil {
		return "", 0, false, nil
	}
	return string(p.lines.entry.Target), p.lines.entry.Size, true, nil
}

// Account is how a file was understood.
type Account struct {
	// Format and Fields are for people to read.
	Format, Fields string
	// Lines counts those with a request, and the skipped ones.
	Lines int64
	// NotGET and NotOK count the requests left out for their method and their status.
	NotGET, NotOK int64
	// Timed and Statused tell whether the log has times, and statuses.
	Timed, Statused bool
	// Skipped has the lines that were not understood, by reason.
	Skipped []Skipped
	// Assumption says what had to be guessed, and the flag that settles it.
	Assumption string
}

// Skipped counts the lines that failed for one reason.
type Skipped struct {
	Reason error
	Lines  int64
	// First and Text are the number and the start of the first of them.
	First int
	Text  string
}

// Omission is a request that no cache can serve.
type Omission struct {
	// Time is in seconds, and Size is the bytes that were sent.
	Time   float64
	Size   int64
	Tunnel bool
}

// Reader streams the entries of one file.
type Reader struct {
	// LeftOut, if set, hears of each request that is understood but gives no entry.
	LeftOut func(Omission) error

	file    *input.File
	lines   *lineReader
	binary  *binaryTrace // nil for text
	account Account
	text    []byte
	line    int
}

// NewReader finds the format of a file that was opened with IsBinary.
func NewReader(f *input.File, opts Options) (r *Reader, err error) {
	r = &Reader{file: f, lines: new(lineReader)}
	if !f.IsBinary() {
		r.lines, err = detect(f, opts)
		return r, err
	}
	r.binary, err = binaryLayout(f.Head())
	if err != nil {
		return nil, f.Errorf(0, "%w", err)
	}
	_, err = f.Record(r.binary.header)
	if err != nil {
		return nil, f.Errorf(0, "ends within its header; copy the file again")
	}
	return r, nil
}

// Next returns the next entry, which is valid until the next call, or io.EOF.
func (r *Reader) Next() (*Entry, error) {
	for run := 0; run < maxSkippedRun; run++ {
		if err := r.advance(); err != nil {
			return nil, err
		}
		var err error
		if r.binary != nil {
			err = r.binary.decode(r.text, &r.lines.entry)
		} else {
			err = r.lines.read(r.text)
		}
		r.account.Lines++
		switch {
		case err == nil:
			return &r.lines.entry, nil
		case errors.Is(err, errNoRequest):
			r.account.Lines--
		case understood(err):
			run = 0
			if err := r.leaveOut(err); err != nil {
				return nil, err
			}
		case errors.Is(err, errDateOrder):
			return nil, r.file.Errorf(r.line, "%w", err)
		default:
			r.Skip(err)
		}
	}
	return nil, r.file.Errorf(r.line, "the last %d lines hold no request, which is the limit; remove them",
		maxSkippedRun)
}

func (r *Reader) leaveOut(reason error) error {
	if errors.Is(reason, errMethod) {
		r.account.NotGET++
	} else {
		r.account.NotOK++
	}
	if r.LeftOut == nil {
		return nil
	}
	return r.LeftOut(Omission{Time: r.lines.entry.Time, Size: r.lines.entry.Size, Tunnel: errors.Is(reason, errTunnel)})
}

func (r *Reader) advance() (err error) {
	if r.binary == nil {
		r.text, r.line, err = r.file.Line()
		r.text = trimLine(r.text)
		return err
	}
	r.line++
	r.text, err = r.file.Record(r.binary.record)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		r.account.Lines++
		r.Skip(errors.New("the last record is cut short"))
		return io.EOF
	}
	return err
}

// Line returns the number of the line that the last entry came from.
func (r *Reader) Line() int { return r.line }

// Skip counts the current line as not understood.
func (r *Reader) Skip(reason error) {
	i := slices.IndexFunc(r.account.Skipped, func(s Skipped) bool { return errors.Is(s.Reason, reason) })
	if i < 0 {
		i = len(r.account.Skipped)
		r.account.Skipped = append(r.account.Skipped, Skipped{reason, 0, r.line, fmt.Sprintf("%.200q", r.text)})
	}
	r.account.Skipped[i].Lines++
}

// Account describes what has been read so far.
func (r *Reader) Account() Account {
	a := r.account
	if r.binary != nil {
		a.Format, a.Fields, a.Timed = r.binary.name, new(fixed(fieldTime, fieldID, fieldSize)).String(), true
		return a
	}
	format, fields := r.lines.parser.describe()
	a.Format, a.Fields, a.Timed, a.Statused = format, fields.String(), r.lines.timed, r.lines.statused
	if r.lines.wrapped {
		a.Format += ", within syslog or a container's log"
	}
	if p, ok := r.lines.parser.(interface{ assumption() string }); ok {
		a.Assumption = p.assumption()
	}
	return a
}
