// Package input opens users' files as they really are saved: compressed, in UTF-16,
// with any line ending, or in a spreadsheet's dialect of CSV. The readers of
// particular formats then see plain UTF-8 with LF line ends.
//
// Start reading at Open in file.go. table.go reads the rows of a CSV file, and
// yaml_file.go a YAML file.
package input

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"unicode/utf8"

	"huecache/internal/units"
)

// Limits on every file.
const (
	// MaxLine bounds a log line and a row of a table.
	MaxLine = 1 << 20
	// headSize is how much of a file decides its format.
	headSize = 256 << 10
)

// Options settle what a file cannot say about itself.
type Options struct {
	// Stdin is read for the path "-".
	Stdin io.Reader
	// Encoding names the code page of files that are neither UTF-8 nor UTF-16.
	Encoding string
	// Decimal is '.' or ','; zero takes the decimal mark from the file.
	Decimal byte
	// Binary, if set, recognises by their start the files that are to stay undecoded.
	Binary func(head []byte) bool
}

// File is a stream of decompressed, decoded text.
type File struct {
	// Name is how messages call the file.
	Name string

	text    *bufio.Reader
	stored  *counter
	binary  bool
	decimal byte
	closers []io.Closer
	line    int
}

// Open opens a path, or standard input for "-".
func Open(path string, opts Options) (*File, error) {
	if path == "-" && opts.Stdin != nil {
		return New("standard input", opts.Stdin, opts)
	}
	raw, err := os.Open(path)
	if err != nil {
		return nil, Errorf(path, 0, "%w; check the path", withoutPath(err))
	}
	f, err := New(path, raw, opts)
	if err != nil {
		raw.Close()
		return nil, err
	}
	f.closers = append(f.closers, raw)
	return f, nil
}

// New reads from r, which stays the caller's to close.
func New(name string, r io.Reader, opts Options) (*File, error) {
	f := &File{Name: name, decimal: opts.Decimal}
	if err := f.start(r, opts); err != nil {
		f.Close()
		return nil, f.Errorf(0, "%w", withoutPath(err))
	}
	return f, nil
}

func (f *File) start(r io.Reader, opts Options) error {
	plain, err := f.decompress(r)
	if err != nil {
		return err
	}
	if opts.Binary != nil {
		raw := bufio.NewReaderSize(plain, headSize)
		head, _ := raw.Peek(4 << 10) // a read error comes again with the next read
		plain, f.binary = raw, opts.Binary(head)
		if f.binary {
			f.text = raw
			return nil
		}
	}
	text, err := decode(plain, opts.Encoding)
	if err != nil {
		return err
	}
	f.text = bufio.NewReaderSize(&newlines{r: text}, MaxLine)
	head, err := f.text.Peek(headSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	// Logs gain runs of NULs in a crash, so only the start must be free of them.
	if bytes.IndexByte(head[:min(len(head), 256)], 0) >= 0 {
		return errors.New("is binary data; give a text file, which may be compressed with gzip or zstd")
	}
	return nil
}

// Close releases the file.
func (f *File) Close() {
	for _, c := range f.closers {
		c.Close()
	}
}

// IsBinary reports whether Options.Binary recognised the file.
func (f *File) IsBinary() bool { return f.binary }

// Progress returns how many bytes of the file, as it is stored, have been read.
func (f *File) Progress() int64 { return f.stored.n }

// Record returns the next bytes of a binary file, which are valid until the next
// call. The error at the end is io.EOF, or io.ErrUnexpectedEOF within a record.
func (f *File) Record(size int) ([]byte, error) {
	record, err := f.text.Peek(size)
	switch {
	case err == io.EOF && len(record) > 0:
		return record, io.ErrUnexpectedEOF
	case err == io.EOF:
		return nil, err
	case err != nil:
		return nil, f.Errorf(0, "%w", err)
	}
	_, err = f.text.Discard(size)
	return record, err
}

// Head returns the start of the unread text without consuming it. It ends at a
// line's end, unless the first line is longer than the head.
func (f *File) Head() []byte {
	head, _ := f.text.Peek(headSize) // a read error comes again with the next read
	if end := bytes.LastIndexByte(head, '\n'); len(head) == headSize && end > 0 && !f.binary {
		return head[:end+1]
	}
	return head
}

// All returns the remaining text, which may not exceed limit.
func (f *File) All(limit units.Bytes) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(f.text, int64(limit)+1))
	if err != nil {
		return nil, f.Errorf(0, "%w", err)
	}
	if len(data) > int(limit) {
		return nil, f.Errorf(0, "is larger than the limit of %s for this kind of file; check that it is the right file",
			limit)
	}
	return data, nil
}

// Text is All for a format that must be UTF-8 throughout.
func (f *File) Text(limit units.Bytes) ([]byte, error) {
	data, err := f.All(limit)
	if err != nil || utf8.Valid(data) {
		return data, err
	}
	line := 0
	for text := range bytes.Lines(data) {
		line++
		if !utf8.Valid(text) {
			break
		}
	}
	return nil, f.Errorf(line, "the text is not UTF-8; %s", encodingRemedy)
}

// Line returns the next line, without its end, and its number. The bytes are
// valid until the next call. The error after the last line is io.EOF.
func (f *File) Line() ([]byte, int, error) {
	line, err := f.text.ReadSlice('\n')
	f.line++
	switch {
	case errors.Is(err, bufio.ErrBufferFull):
		return nil, f.line, f.Errorf(f.line, "%w", errLongLine)
	case err == io.EOF && len(line) == 0:
		return nil, f.line, io.EOF
	case err != nil && err != io.EOF:
		return nil, f.line, f.Errorf(f.line, "%w", err)
	}
	return bytes.TrimSuffix(line, []byte("\n")), f.line, nil
}

var errLongLine = fmt.Errorf("the line is longer than the limit of %s; check the file's format and its quotes",
	units.Bytes(MaxLine))

// Errorf is the package's Errorf for this file.
func (f *File) Errorf(line int, format string, args ...any) error {
	return Errorf(f.Name, line, format, args...)
}

// Errorf starts an error with "file:line: ". Line 0 means the whole file.
func Errorf(file string, line int, format string, args ...any) error {
	if line > 0 {
		file = fmt.Sprintf("%s:%d", file, line)
	}
	return fmt.Errorf("%s: %w", Printable(file), fmt.Errorf(format, args...))
}

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

// JSONLine returns the line at which decoding data failed, or 0 if the error does
// not say.
func JSONLine(data []byte, err error) int {
	offset := int64(-1)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		offset = syntax.Offset
	} else if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		offset = mismatch.Offset
	}
	if offset < 0 || offset > int64(len(data)) {
		return 0
	}
	return 1 + bytes.Count(data[:max(0, offset-1)], []byte("\n"))
}
