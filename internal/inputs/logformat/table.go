package logformat

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

var errNoHeader = errors.New("no header above it names the columns")

// delimiters are tried in order. A space stands for any run of spaces and tabs.
var delimiters = []byte{'\t', ',', ';', '|', ' '}

// table reads rows whose columns are named by a header, by the #Fields directive
// of the W3C extended format, or by the user. A new header may come at any line.
type table struct {
	columns   columns
	delimiter byte
	bindings  []binding // by cell; nil until there is a header
	found     origins
	header    []byte
	w3c       bool
	date      []byte // of the W3C's #Date, for rows that have only a time
	// partial is the first header that lacks a field, and lack says which.
	partial []string
	lack    error

	cells [][]byte
}

// newNumbered reads the columns that the user has numbered.
func newNumbered(c columns, delimiter byte) *table {
	p := &table{columns: c, delimiter: delimiter}
	if len(c.byName) == 0 {
		p.adopt(nil, delimiter)
	}
	return p
}

func (p *table) describe() (string, *origins) {
	if p.w3c {
		return "the W3C extended format", &p.found
	}
	names := map[byte]string{'\t': "tabs", ',': "commas", ';': "semicolons", '|': "bars", ' ': "spaces"}
	return "columns between " + names[p.delimiter], &p.found
}

func (p *table) parse(line []byte, r *record) error {
	if p.bindings == nil {
		return errNoHeader
	}
	if p.w3c {
		// The format allows either; CloudFront writes tabs, and spaces within cells.
		p.delimiter = ' '
		if bytes.IndexByte(line, '\t') >= 0 {
			p.delimiter = '\t'
		}
		r.fields[fieldDate] = p.date
	}
	p.cells = splitCells(p.cells[:0], line, p.delimiter)
	for i, b := range p.bindings {
		switch {
		case b.rank == 0:
		case i < len(p.cells):
			r.set(b, p.cells[i])
		case b.field == fieldSize || b.field == fieldStatus || b.field == fieldTime:
			return errFields
		}
	}
	// A delimiter within a cell moves all that follow it.
	if p.header != nil && p.delimiter != ' ' && len(p.cells) > len(p.bindings) && len(p.cells[len(p.cells)-1]) > 0 {
		return errFields
	}
	return nil
}

// heading reports whether a line is a header, and adopts it.
func (p *table) heading(line []byte) bool {
	if bytes.Equal(line, p.header) {
		return true
	}
	if date, ok := bytes.CutPrefix(line, []byte("#Date:")); ok {
		date, _ = cutWord(trimSpaces(date))
		p.date = bytes.Clone(date)
		return true
	}
	text, w3c := bytes.CutPrefix(line, []byte("#Fields:"))
	text = bytes.TrimLeft(text, "# ")
	if w3c {
		text = trimSpaces(text)
	}
	for _, delimiter := range delimiters {
		var names []string
		for _, cell := range splitCells(nil, text, delimiter) {
			names = append(names, string(cell))
		}
		if len(names) < 2 || slices.ContainsFunc(names, isData) {
			continue
		}
		if len(p.columns.byNumber) > 0 && !w3c && !p.headsNumbered(names, delimiter, line[0] == '#') {
			continue
		}
		if p.adopt(names, delimiter) {
			p.header, p.w3c = bytes.Clone(line), w3c
			return true
		}
	}
	return false
}

// headsNumbered reports whether names can be the header of columns that the user has
// numbered. Numbers alone bind the fields, so any row of words would otherwise pass for one.
func (p *table) headsNumbered(names []string, delimiter byte, comment bool) bool {
	if delimiter != p.delimiter {
		return false
	}
	for column := range p.columns.byNumber {
		if column >= len(names) {
			return false
		}
	}
	if len(p.columns.byName) > 0 {
		return slices.ContainsFunc(names, func(name string) bool { return p.columns.bind(name).rank == namedRank })
	}
	return !comment || slices.ContainsFunc(names, func(name string) bool { return knownBinding(name).rank > 0 })
}

func isData(cell string) bool {
	return cell != "" && (isDigit(cell[0]) || cell[0] == '/' || cell[0] == '{')
}

// adopt binds the cells, unless a field that is needed is not among them.
func (p *table) adopt(names []string, delimiter byte) bool {
	bindings := make([]binding, len(names))
	for i, name := range names {
		bindings[i] = p.columns.bind(name)
	}
	headings := names
	for i, f := range p.columns.byNumber {
		for len(names) <= i {
			names, bindings = append(names, "column "+strconv.Itoa(len(names)+1)), append(bindings, binding{})
		}
		bindings[i] = binding{field: f, rank: namedRank}
	}
	found := best(bindings, names)
	if err := found.lacks(); err != nil {
		if p.partial == nil && len(headings) > 2 && (delimiter != ' ' || found != origins{}) {
			p.partial, p.lack = headings, err
		}
		return false
	}
	p.bindings, p.found, p.delimiter = bindings, found, delimiter
	return true
}

// contradicts reports whether a header that was not enough forbids to guess that
// rows of this width start with the time, the ID and the size.
func (p *table) contradicts(width int) bool {
	if len(p.partial) != width || width > 3 {
		return len(p.partial) == width
	}
	for i, f := range []field{fieldTime, fieldID, fieldSize} {
		if b := knownBinding(p.partial[i]); b.rank > 0 && b.field != f && (f != fieldID || !isTarget(b.field)) {
			return true
		}
	}
	return false
}

// complaint says why a header was not enough.
func (p *table) complaint() error {
	return fmt.Errorf("of the headings %.200q, %w", strings.Join(p.partial, ", "), p.lack)
}

// splitCells cuts a row. A cell may be in quotes, within which a quote is doubled
// and stays so.
func splitCells(cells [][]byte, line []byte, delimiter byte) [][]byte {
	for more := true; more; {
		for len(line) > 0 && line[0] == ' ' {
			line = line[1:]
		}
		var quoted, cell []byte
		if end := closingQuote(line); end > 0 {
			quoted, line = line[1:end], line[end+1:]
		}
		if delimiter == ' ' {
			cell, line = cutWord(line)
			more = len(line) > 0
		} else if end := bytes.IndexByte(line, delimiter); end >= 0 {
			cell, line = line[:end], line[end+1:]
		} else {
			cell, more = line, false
		}
		if quoted != nil {
			cell = quoted
		}
		cells = append(cells, trimCell(cell))
	}
	return cells
}

// trimCell keeps an empty cell apart from nil, which is a field that is absent.
func trimCell(cell []byte) []byte {
	if trimmed := bytes.TrimSpace(cell); trimmed != nil {
		return trimmed
	}
	return []byte{}
}

// closingQuote returns the end of the quoted text that a line starts with, or 0.
func closingQuote(line []byte) int {
	if len(line) == 0 || line[0] != '"' {
		return 0
	}
	for at := 1; ; at += 2 {
		i := bytes.IndexByte(line[at:], '"')
		if i < 0 {
			return 0
		}
		at += i
		if at+1 == len(line) || line[at+1] != '"' {
			return at
		}
	}
}
