package upstream

import (
	"bytes"
	"slices"

	"golang.org/x/net/http/httpguts"

	"huecache/internal/cache/semantics"
)

// regular reports whether each line of a header, after the status line, is a well-formed field.
func regular(header []byte) bool {
	_, fields, _ := bytes.Cut(header, []byte("\n"))
	for line := range bytes.Lines(fields) {
		line = withoutLineEnd(line)
		if len(line) == 0 {
			break
		}
		name, value, colon := bytes.Cut(line, []byte(":"))
		if !colon || !isName(name) || slices.ContainsFunc(value, isControl) {
			return false
		}
	}
	return true
}

// tidy returns a regular header. It removes a space before a colon, unfolds lines, replaces control
// characters by spaces (RFC 9112 sections 2.2, 5.1 and 5.2), and leaves out what is still no field.
// private says that a line whose meaning is in doubt may have been meant to restrict sharing.
func tidy(header []byte) (tidied []byte, private bool) {
	status, fields, _ := bytes.Cut(header, []byte("\n"))
	tidied = slices.Clone(withoutLineEnd(status))
	inField := false
	for line := range bytes.Lines(fields) {
		line = withoutLineEnd(line)
		if len(line) == 0 {
			break
		}
		folded, controls := line[0] == ' ' || line[0] == '\t', slices.ContainsFunc(line, isControl)
		line = withoutControls(line)
		name, value, colon := bytes.Cut(line, []byte(":"))
		name = bytes.TrimRight(name, " \t")
		isField := colon && isName(name)
		if (!isField || controls) && semantics.MayRestrict(string(line)) {
			private = true
		}
		switch {
		case folded && inField:
			tidied = append(tidied, line...)
		case isField:
			tidied = append(tidied, slices.Concat([]byte("\r\n"), name, []byte(":"), value)...)
			inField = true
		default:
			inField = false
		}
	}
	return append(tidied, "\r\n\r\n"...), private
}

func withoutLineEnd(line []byte) []byte {
	return bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r"))
}

func withoutControls(line []byte) []byte {
	line = slices.Clone(line)
	for i, c := range line {
		if isControl(c) {
			line[i] = ' '
		}
	}
	return line
}

func isControl(c byte) bool { return c < ' ' && c != '\t' || c == 0x7f }

func isName(name []byte) bool {
	return len(name) > 0 && !slices.ContainsFunc(name, func(c byte) bool { return !httpguts.IsTokenRune(rune(c)) })
}
