package p4rt

import (
	"bytes"
	"errors"
	"iter"
	"regexp"
	"strconv"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/prototext"

	"huecache/internal/dataplane/steer"
)

// textPosition starts prototext's messages. Their spaces vary between builds on purpose.
var textPosition = regexp.MustCompile(`^proto:[\s\x{a0}]*(?:syntax error )?(?:\(line (\d+):\d+\): )?`)

// ReadText reads a p4.v1.WriteRequest in protobuf's text format, laid out in any way. It
// calls each with every entry and the line on which that starts. An error comes with its line.
func ReadText(text []byte, each func(line int, e steer.Entry) error) (line int, _ error) {
	for line, piece := range pieces(text) {
		var request pb.WriteRequest
		if err := prototext.Unmarshal(piece, &request); err != nil {
			if at := textPosition.FindStringSubmatch(err.Error()); at != nil && at[1] != "" {
				within, _ := strconv.Atoi(at[1])
				line += within - 1
			}
			return line, errors.New(textPosition.ReplaceAllString(err.Error(), ""))
		}
		for _, update := range request.Updates {
			e, err := entryToInstall(update)
			if err == nil {
				err = each(line, e)
			}
			if err != nil {
				return line, err
			}
		}
	}
	return 0, nil
}

func entryToInstall(update *pb.Update) (steer.Entry, error) {
	in := update.GetEntity().GetTableEntry()
	if in == nil || update.Type != pb.Update_INSERT && update.Type != pb.Update_MODIFY {
		return steer.Entry{}, errors.New("only the INSERT or MODIFY of a table_entry can be loaded")
	}
	e, err := decodeEntry(in)
	if err != nil {
		return e, errors.New(status.Convert(err).Message())
	}
	if in.IsDefaultAction && e.Key.Table != steer.SiteTable {
		return e, errors.New("only site has a default entry that can be set")
	}
	return e, nil
}

// pieces cuts a message's text after each line that closes all brackets, and yields
// the pieces with their first lines. Each is a message of the same type.
func pieces(text []byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		start, end, firstLine, number, depth := 0, 0, 1, 0, 0
		for line := range bytes.Lines(text) {
			number++
			end += len(line)
			opened, last := scanLine(line)
			depth += opened
			// A field's name may stand on the line before its value.
			complete := last == 0 && start+len(line) == end || bytes.IndexByte([]byte("}>]0123456789"), last) >= 0
			if depth > 0 || !complete {
				continue
			}
			if !yield(firstLine, text[start:end]) {
				return
			}
			start, firstLine = end, number+1
		}
		if start < len(text) {
			yield(firstLine, text[start:])
		}
	}
}

// scanLine returns how many more brackets a line opens than it closes, and its last byte
// that is no space and in no comment.
func scanLine(line []byte) (opened int, last byte) {
	var quote byte
	for i := 0; i < len(line); i++ {
		c := line[i]
		switch {
		case quote != 0 && c == '\\':
			i++
		case quote != 0 && c == quote:
			quote = 0
		case quote != 0:
		case c == '"' || c == '\'':
			quote = c
		case c == '#':
			return opened, last
		case c == '{' || c == '<' || c == '[':
			opened++
		case c == '}' || c == '>' || c == ']':
			opened--
		}
		if c > ' ' {
			last = c
		}
	}
	return opened, last
}
