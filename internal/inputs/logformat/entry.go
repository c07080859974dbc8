// Package logformat reads the lines of request logs, in the formats that servers,
// CDNs and cache simulators write, and recognises the format from the content.
//
// Each format has a parser, which only cuts a line into the fields of a record.
// entry.go decides what those fields mean, once for all formats. Start reading at
// NewReader in reader.go. detect.go chooses the parser, and common.go is a typical one.
package logformat

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

// Entry is a GET that was answered with 200 or 206. Its slices are valid until
// the next line is read, and are empty where the log does not say.
type Entry struct {
	// Time is in seconds. A line without one has that of the line before it.
	Time         float64
	Client, Node []byte
	// Target is a URL, a path or an opaque ID. Scheme and Host complete a path,
	// and Query completes a target that has none.
	Scheme, Host, Target, Query []byte
	// Size is the number of bytes that were sent.
	Size int64
	// Partial marks a 206. Its bytes start at Offset, in an object of Total bytes;
	// either is Unknown where the log does not say.
	Partial       bool
	Offset, Total int64
	// Bounded marks a 206 that ends where its request said, so the object may go on.
	Bounded bool
	// Ranges divides Size among the ranges of a 206 that has several, and is otherwise empty.
	Ranges []Range
}

// Unknown stands for an offset or a total that is not logged.
const Unknown = -1

// maxSize keeps sums of sizes and offsets far from overflow.
const maxSize = 1 << 56

// Why a line is skipped.
var (
	errFields = errors.New("fields are missing or extra")
	errQuote  = errors.New("the request is not in quotes")
	errStatus = errors.New("the status is not a number")
	errSize   = errors.New("the size is not a number of bytes")
	errNoURL  = errors.New("no field is known as the URL")
	errNoSize = errors.New("no field is known as the size")
	// ErrURL is for Reader.Skip, as only the caller normalises URLs.
	ErrURL = errors.New("the URL is not valid")
)

// Why a line that is understood gives no entry.
var (
	errNoRequest = errors.New("a heading or a comment")
	errMethod    = errors.New("not a GET")
	errTunnel    = fmt.Errorf("%w, but a CONNECT", errMethod)
	errResponse  = errors.New("not answered with 200 or 206")
)

func understood(err error) bool {
	return err == nil || errors.Is(err, errMethod) || errors.Is(err, errResponse)
}

// record is a line cut into fields. A field that the format lacks is nil.
type record struct {
	fields [fieldCount][]byte
	// timeUnit and sizeUnit are the seconds and the bytes that a heading gives to 1,
	// or else 0.
	timeUnit, sizeUnit float64
	// needsURL refuses an opaque ID, which a web server's log cannot hold.
	needsURL bool
}

// value returns a field, or nil for the dash that stands for none.
func (r *record) value(f field) []byte {
	if text := r.fields[f]; len(text) > 1 || len(text) == 1 && text[0] != '-' {
		return text
	}
	return nil
}

// interpreter turns records into entries.
type interpreter struct {
	clock   clock
	decimal byte
	// timed and statused tell whether any line had a time, and a status.
	timed, statused bool
}

func (in *interpreter) interpret(r *record, e *Entry) (err error) {
	*e = Entry{
		Time: e.Time, Ranges: e.Ranges[:0], Client: r.value(fieldClient), Node: r.value(fieldNode),
		Scheme: r.value(fieldScheme), Host: r.value(fieldHost), Query: r.value(fieldQuery),
	}
	if date, stamp := r.value(fieldDate), r.fields[fieldTime]; len(date)+len(stamp) > 0 {
		seconds, err := in.clock.read(date, stamp, r.timeUnit)
		if err != nil {
			return err
		}
		e.Time, in.timed = seconds, true
	}
	method := r.locate(e)
	status := 200
	if text := r.fields[fieldStatus]; text != nil {
		status, err = parseStatus(text)
		if err != nil {
			return err
		}
		in.statused = true
	}
	switch {
	case e.Target == nil && r.fields[fieldRequest] == nil && string(method) != "CONNECT": // a tunnel has no path
		return errNoURL
	case r.fields[fieldSize] == nil:
		return errNoSize
	}
	e.Size, err = in.parseSize(r.value(fieldSize), r.sizeUnit)
	if err != nil {
		return err
	}
	switch {
	case method != nil && string(method) != "GET" && !bytes.EqualFold(method, []byte("GET")):
		if bytes.EqualFold(method, []byte("CONNECT")) {
			return errTunnel
		}
		return errMethod
	case status != 200 && status != 206:
		return errResponse
	case len(e.Target) == 0, r.needsURL && e.Target[0] != '/' && !bytes.Contains(e.Target, []byte("://")):
		return ErrURL
	}
	e.Partial = status == 206
	if e.Partial {
		r.locatePart(e)
	}
	return nil
}

// locate sets the target from the field that says the most, and returns the method.
func (r *record) locate(e *Entry) (method []byte) {
	method, url := cutWord(r.value(fieldRequest))
	if protocol := bytes.LastIndex(url, []byte(" HTTP/")); protocol >= 0 {
		url = bytes.TrimRight(url[:protocol], " ")
	}
	// Some JSON logs call the URL alone, or the method alone, the request.
	if len(url) == 0 && bytes.IndexByte(method, '/') >= 0 {
		method, url = nil, method
	}
	for _, target := range [...][]byte{r.value(fieldURL), url, r.value(fieldPath), r.value(fieldID)} {
		if len(target) > 0 {
			e.Target = target
			break
		}
	}
	if named := r.value(fieldMethod); named != nil {
		return named
	}
	return method
}

// parseStatus also takes 2.0E+02, "200 OK" and Squid's TCP_HIT/200. A connection
// that ended without a response has the status 0.
func parseStatus(text []byte) (int, error) {
	if len(text) > 3 {
		text = text[bytes.LastIndexByte(text, '/')+1:]
	}
	code, rest, ok := cutNumber(text)
	switch {
	case ok && code < 1000 && (len(rest) == 0 || rest[0] == ' ' || len(bytes.Trim(rest, ".,0")) == 0):
		return int(code), nil
	case len(text) == 0 || string(text) == "-" || string(text) == "-1":
		return 0, nil
	}
	if code, err := strconv.ParseFloat(string(text), 64); err == nil && code >= 100 && code < 1000 {
		return int(code), nil
	}
	return 0, errStatus
}

func (in *interpreter) parseSize(text []byte, unit float64) (int64, error) {
	if n, rest, ok := cutNumber(text); len(text) == 0 || ok && len(rest) == 0 && unit <= 1 {
		return n, nil
	}
	// Data frames write 1200.0, and spreadsheets 1,200 or 1.2E+3.
	scale := units.Sizes.Times(max(1, unit))
	size, err := input.ParseNumber(string(text), in.decimal, scale)
	if err != nil && unit <= 1 {
		// Bytes are whole, so the mark in 1.200 separates thousands.
		size, err = input.ParseNumber(string(bytes.ReplaceAll(text, []byte("."), []byte(","))), '.', scale)
	}
	if err != nil || size >= maxSize {
		return 0, errSize
	}
	return int64(math.Round(size)), nil
}

// cutNumber reads the digits at the start, up to maxSize.
func cutNumber(text []byte) (n int64, rest []byte, ok bool) {
	i := 0
	for ; i < len(text) && isDigit(text[i]); i++ {
		n = n*10 + int64(text[i]-'0')
		if n >= maxSize {
			return 0, text, false
		}
	}
	return n, text[i:], i > 0
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isNumber(text []byte) bool {
	if len(text) == 0 || !isDigit(text[len(text)-1]) {
		return false
	}
	_, err := strconv.ParseFloat(string(text), 64)
	return err == nil
}

// cutWord returns the first word and what follows its spaces.
func cutWord(line []byte) (word, rest []byte) {
	end := 0
	for end < len(line) && line[end] != ' ' && line[end] != '\t' {
		end++
	}
	return line[:end], trimSpaces(line[end:])
}

func trimSpaces(text []byte) []byte {
	for len(text) > 0 && (text[0] == ' ' || text[0] == '\t') {
		text = text[1:]
	}
	return text
}
