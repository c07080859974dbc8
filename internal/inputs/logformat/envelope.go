package logformat

import (
	"bytes"
	"encoding/json"
)

// trimLine drops the NULs that a crash leaves in a log, and the byte-order mark of
// a file that was appended. Tabs stay, as they may stand round an empty cell.
func trimLine(line []byte) []byte {
	if len(line) > 0 && (line[0] <= ' ' || line[0] == 0xef) {
		line = bytes.TrimLeft(bytes.TrimPrefix(bytes.TrimLeft(line, "\x00"), []byte("\xef\xbb\xbf")), " ")
	}
	for len(line) > 0 && line[len(line)-1] <= ' ' {
		line = line[:len(line)-1]
	}
	return line
}

// unwrap returns the server's own line from inside what syslog, the journal or a
// container runtime has put round it, or nil where there is no such envelope.
func unwrap(line []byte) []byte {
	if bytes.HasPrefix(line, []byte(`{"log":"`)) {
		var docker struct{ Log string }
		if json.Unmarshal(line, &docker) != nil {
			return nil
		}
		return trimLine([]byte(docker.Log))
	}
	if line[0] == '<' {
		_, rest, _ := cutNumber(line[1:])
		line = bytes.TrimPrefix(rest, []byte(">"))
		if rest, ok := bytes.CutPrefix(line, []byte("1 ")); ok {
			return unwrapRFC5424(rest)
		}
	}
	rest, ok := cutSyslogTime(line)
	// A host and a facility may stand before the tag, which ends in a colon.
	for words := 0; ok && words < 3; words++ {
		var word []byte
		word, rest = cutWord(rest)
		if bytes.HasSuffix(word, []byte(":")) {
			return rest
		} else if string(word) == "stdout" || string(word) == "stderr" { // Kubernetes
			return bytes.TrimPrefix(rest, []byte("F "))
		}
	}
	return nil
}

// cutSyslogTime passes over "May  1 10:00:00" or "2024-05-01T10:00:00Z".
func cutSyslogTime(line []byte) (rest []byte, ok bool) {
	const shortest = len("May 1 10:00:00 x: y")
	switch {
	case len(line) < shortest:
		return nil, false
	case line[4] == '-' && line[10] == 'T':
		_, rest = cutWord(line)
		return rest, true
	case line[3] == ' ' && 'A' <= line[0] && line[0] <= 'Z':
		_, rest = cutWord(trimSpaces(line[3:]))
		stamp, rest := cutWord(rest)
		return rest, len(stamp) >= 8 && stamp[2] == ':'
	}
	return nil, false
}

// unwrapRFC5424 passes over the time, the host, the application, the process, the
// message's ID and the structured data.
func unwrapRFC5424(line []byte) []byte {
	for range 5 {
		_, line = cutWord(line)
	}
	if !bytes.HasPrefix(line, []byte("[")) {
		_, line = cutWord(line)
		return trimLine(line)
	}
	_, line, _ = bytes.Cut(line, []byte("] "))
	return trimLine(line)
}
