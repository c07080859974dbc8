package logformat

import (
	"bytes"
	"fmt"
)

// common reads the Common Log Format and whatever extends it at either end, as
// nginx, Apache, Varnish, Traffic Server, Traefik and lancache do:
//
//	[host] client ident user [time] "GET /path HTTP/1.1" status size ...
type common struct {
	found origins
	// hostAt counts the fields after the size, from 1, up to the one that holds the
	// host. It is 0 where none does.
	hostAt int
	// hostIsCertain is set where that field is labelled, or is lancache's.
	hostIsCertain bool
	// service is set where lines start with lancache's [service].
	service bool
}

func newCommon() *common {
	return &common{found: fixed(fieldClient, fieldTime, fieldRequest, fieldStatus, fieldSize)}
}

func (p *common) describe() (string, *origins) {
	if p.service {
		return "lancache's format", &p.found
	}
	return "the Common or combined format", &p.found
}

func (p *common) assumption() string {
	if p.hostAt == 0 || p.hostIsCertain {
		return ""
	}
	return fmt.Sprintf("took field %d after the size for the request's host; if it is not, pass --ignore-host or "+
		"--log-format", p.hostAt)
}

func (p *common) parse(line []byte, r *record) error {
	tail, err := p.parseStart(line, r)
	if err != nil {
		return err
	}
	if r.fields[fieldHost] == nil && p.hostAt > 0 {
		var value []byte
		for i, rest := 0, tail; i < p.hostAt; i++ {
			_, value, rest = cutLabelled(rest)
		}
		if isHostName(value) {
			r.fields[fieldHost] = value
		}
	}
	if r.value(fieldHost) != nil {
		p.found[fieldHost] = fieldNames[fieldHost]
	}
	findRange(tail, r, &p.found)
	return nil
}

// parseStart reads up to the size, and returns the rest.
func (p *common) parseStart(line []byte, r *record) (tail []byte, _ error) {
	who, stamp, rest, found := cutBracketedTime(line)
	if !found {
		return nil, errFields
	}
	r.fields[fieldRequest], rest, found = cutRequest(rest)
	if !found {
		return nil, errQuote
	}
	r.fields[fieldTime], r.needsURL = stamp, true
	r.fields[fieldStatus], rest = cutWord(rest)
	r.fields[fieldSize], tail = cutWord(rest)
	if len(r.fields[fieldSize]) == 0 {
		return nil, errFields
	}
	if service, rest := cutWord(who); bytes.HasPrefix(service, []byte("[")) && !isAddress(service) {
		p.service, who = true, rest
	}
	r.fields[fieldHost], r.fields[fieldClient] = hostAndClient(who)
	return tail, nil
}

// learn finds the field after the size that mostly holds a host name.
func (p *common) learn(sample [][]byte) {
	const userAgent, limit = 2, 32
	var votes [limit]int
	var labelled [limit]bool
	lines := 0
	for _, line := range sample {
		var r record
		tail, err := p.parseStart(line, &r)
		if err != nil || r.fields[fieldHost] != nil || bytes.Contains(r.fields[fieldRequest], []byte(" http")) {
			continue
		}
		lines++
		for i := 1; i < limit && len(tail) > 0; i++ {
			var label, value []byte
			label, value, tail = cutLabelled(tail)
			if isHostName(value) && i != userAgent && (label == nil || knownBinding(string(label)).field == fieldHost) {
				votes[i], labelled[i] = votes[i]+1, label != nil
			}
		}
	}
	for i, n := range votes {
		if n > lines/2 {
			p.hostAt, p.hostIsCertain = i, labelled[i] || p.service
			return
		}
	}
}

// cutBracketedTime cuts a line at the first bracket that starts with a digit.
func cutBracketedTime(line []byte) (before, stamp, after []byte, found bool) {
	for at := 0; ; {
		open := bytes.IndexByte(line[at:], '[')
		at += open + 1
		if open < 0 || at == len(line) {
			return nil, nil, nil, false
		}
		if at > 1 && line[at-2] <= ' ' && isDigit(line[at]) {
			stamp, after, found = bytes.Cut(line[at:], []byte("]"))
			return line[:at-2], stamp, trimSpaces(after), found
		}
	}
}

// hostAndClient tells a virtual host from the client, whichever comes first.
func hostAndClient(who []byte) (host, client []byte) {
	first, rest := cutWord(who)
	second, rest := cutWord(rest)
	_, fourth := cutWord(rest)
	switch {
	case len(second) == 0 || string(second) == "-":
		if isHostName(fourth) && isAddress(first) {
			return fourth, first
		}
	case !isAddress(first) || bytes.Count(first, []byte(":")) == 1 && isAddress(second):
		if isAddress(second) || len(fourth) > 0 && bytes.IndexByte(fourth, ' ') < 0 {
			return asHost(first), second
		}
		return afterPrefix(first, who)
	case isHostName(second):
		return second, first
	}
	return nil, first
}

// afterPrefix finds the client after words that no known envelope explains.
func afterPrefix(first, who []byte) (host, client []byte) {
	for len(who) > 0 {
		before := client
		client, who = cutWord(who)
		if !isAddress(client) {
			continue
		} else if isHostName(first) {
			return first, client
		} else if isHostName(before) {
			return before, client
		}
		return nil, client
	}
	return nil, first
}

// isAddress is a quick test for an IP address, perhaps with a port or the comma of a
// list. A time of day is none.
func isAddress(word []byte) bool {
	dots, colons, letters := 0, 0, 0
	for _, c := range word {
		switch {
		case isDigit(c), c == ',':
		case c == '.':
			dots++
		case c == ':':
			colons++
		case 'a' <= c|0x20 && c|0x20 <= 'f', c == '[', c == ']':
			letters++
		default:
			return false
		}
	}
	return dots >= 3 && letters == 0 || colons > 2 || bytes.Contains(word, []byte("::"))
}

// asHost returns a word that can be a host, with or without a port, and else nil.
func asHost(word []byte) []byte {
	name, port, _ := bytes.Cut(word, []byte(":"))
	if _, rest, _ := cutNumber(port); len(name) == 0 || len(rest) > 0 {
		return nil
	}
	for _, c := range name {
		if !isDigit(c) && (c|0x20 < 'a' || c|0x20 > 'z') && c != '.' && c != '-' && c != '_' {
			return nil
		}
	}
	return word
}

// isHostName reports whether a word is like cdn.example.net or cdn.example.net:8080.
func isHostName(word []byte) bool {
	name, _, _ := bytes.Cut(asHost(word), []byte(":"))
	dot := bytes.LastIndexByte(name, '.')
	return dot > 0 && dot+2 < len(name) && !isDigit(name[dot+1])
}

// cutRequest ends the quoted request at the first quote before a status, as old
// servers do not escape the quotes inside it.
func cutRequest(line []byte) (request, rest []byte, found bool) {
	if len(line) == 0 || line[0] != '"' {
		return nil, nil, false
	}
	for end := 1; ; end++ {
		quote := indexUnescaped(line[end:], '"')
		if quote < 0 {
			return nil, nil, false
		}
		end += quote
		rest = trimSpaces(line[end+1:])
		if len(rest) > 0 && len(rest) < len(line[end+1:]) && (isDigit(rest[0]) || rest[0] == '-') {
			return line[1:end], rest, true
		}
	}
}

// indexUnescaped finds the first c that no backslash escapes.
func indexUnescaped(text []byte, c byte) int {
	for at := 0; ; at++ {
		i := bytes.IndexByte(text[at:], c)
		if i < 0 {
			return -1
		}
		at += i
		backslashes := 0
		for backslashes < at && text[at-1-backslashes] == '\\' {
			backslashes++
		}
		if backslashes%2 == 0 {
			return at
		}
	}
}

// cutLabelled cuts off a word or a quoted text, either of which may follow label=.
func cutLabelled(text []byte) (label, value, rest []byte) {
	if len(text) > 0 && text[0] != '"' {
		value, rest = cutWord(text)
		equals := bytes.IndexByte(value, '=')
		if equals < 0 {
			return nil, value, rest
		}
		label, text = text[:equals], text[equals+1:]
	}
	if len(text) > 0 && text[0] == '"' {
		if end := indexUnescaped(text[1:], '"'); end >= 0 {
			return label, text[1 : 1+end], trimSpaces(text[2+end:])
		}
	}
	value, rest = cutWord(text)
	return label, value, rest
}

// findRange looks for a Range or a Content-Range among the unnamed fields of a 206.
func findRange(text []byte, r *record, found *origins) {
	for more := bytes.HasSuffix(r.fields[fieldStatus], []byte("206")); more; {
		_, text, more = bytes.Cut(text, []byte("bytes"))
		if len(text) == 0 {
			return
		}
		f := fieldRange
		if text[0] == ' ' {
			f = fieldContentRange
		}
		if _, rest, ok := cutNumber(text[1:]); ok && bytes.HasPrefix(rest, []byte("-")) {
			r.fields[f], found[f] = text, fieldNames[f]
		}
	}
}
