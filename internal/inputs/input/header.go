package input

import (
	"bytes"
	"encoding/csv"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"huecache/internal/units"
)

// maxTitleLines is how many lines may stand above a table's header.
const maxTitleLines = 100

// The space comes last, so that it separates only where nothing else does.
var delimiters = []rune{',', ';', '\t', '|', ' '}

// Column describes a column that a table may have.
type Column struct {
	// Names are the headings accepted, compared by Key. Messages use the first.
	Names    []string
	Required bool
	// Scale is set for a column of numbers. One of its units may follow the name.
	Scale *units.Scale
}

// header is the line of a file that best fits a set of columns.
type header struct {
	line      int
	end       int // offset of the line after it
	delimiter rune
	cells     []string
	found     int      // how many columns it names
	missing   []string // required columns that it lacks
}

// HasHeader reports whether the file starts like a table of these columns.
func (f *File) HasHeader(columns []Column) bool {
	h := findHeader(f.Head(), columns)
	return h.found > 0 && len(h.missing) == 0
}

func findHeader(head []byte, columns []Column) (best header) {
	number, end := 0, 0
	for line := range bytes.Lines(head) {
		number, end = number+1, end+len(line)
		if number > maxTitleLines {
			break
		}
		for _, delimiter := range delimiters {
			cells, _ := newCSV(bytes.NewReader(line), delimiter).Read() // a title need not be CSV
			h := header{line: number, end: end, delimiter: delimiter, cells: cells}
			h.match(columns)
			if h.found > 0 && len(h.missing) == 0 {
				return h
			}
			if h.found > best.found {
				best = h
			}
		}
	}
	return best
}

func (h *header) match(columns []Column) {
	// A heading between spaces is one word; a sentence in a title is no header.
	if h.delimiter == ' ' && len(h.cells) > len(columns) {
		return
	}
	for _, c := range columns {
		if len(h.positions(c)) > 0 {
			h.found++
		} else if c.Required {
			h.missing = append(h.missing, c.Names[0])
		}
	}
}

// positions lists the cells that bear the column's most preferred name.
func (h *header) positions(c Column) (at []int) {
	for _, name := range c.Names {
		name = Key(name)
		for i, cell := range h.cells {
			if Key(cell) == name {
				at = append(at, i)
			}
		}
		if len(at) > 0 {
			return at
		}
	}
	for i, cell := range h.cells {
		if _, ok := c.scaleOf(cell); ok {
			at = append(at, i)
		}
	}
	return at
}

// scaleOf returns the column's scale in the unit that a heading gives, if any.
func (c Column) scaleOf(heading string) (units.Scale, bool) {
	if c.Scale == nil {
		return units.Scale{}, false
	}
	for _, name := range c.Names {
		if scale, ok := HeadingUnit(heading, name, *c.Scale); ok {
			return scale, true
		}
	}
	return *c.Scale, false
}

// HeadingUnit reads a heading that is a name and a unit, such as "Bandwidth (Gbit/s)",
// "delay_us" or "size in kB". It returns the scale with bare numbers in that unit.
func HeadingUnit(heading, name string, scale units.Scale) (units.Scale, bool) {
	for _, letter := range Key(name) {
		heading = strings.TrimLeftFunc(heading, isPunctuation)
		first, size := utf8.DecodeRuneInString(heading)
		if unicode.ToLower(first) != letter {
			return scale, false
		}
		heading = heading[size:]
	}
	if strings.EqualFold(heading, "s") { // a plural
		return scale, false
	}
	return scale.In(unitOf(heading))
}

// unitOf strips a unit of what stands round it, as in "[in Mbit/s]".
func unitOf(text string) string {
	text = strings.TrimFunc(text, isPunctuation)
	if len(text) > 3 && strings.EqualFold(text[:2], "in") {
		text = strings.TrimLeftFunc(text[2:], isPunctuation)
	}
	return strings.ReplaceAll(text, "_", "/")
}

func newCSV(r io.Reader, delimiter rune) *csv.Reader {
	rows := csv.NewReader(r)
	rows.Comma = delimiter
	rows.FieldsPerRecord = -1
	rows.LazyQuotes = true
	rows.TrimLeadingSpace = delimiter != '\t' // trimming would swallow an empty cell's tab
	rows.ReuseRecord = true
	return rows
}

// inferDecimal returns the decimal mark of the numbers in the given cells of
// some rows, or 0 where they leave it open.
func inferDecimal(text []byte, delimiter rune, cells []int) byte {
	var seen []byte
	rows := newCSV(bytes.NewReader(text), delimiter)
	for row, err := rows.Read(); err == nil; row, err = rows.Read() {
		for _, i := range cells {
			if i >= len(row) || !strings.ContainsAny(row[i], ".,") {
				continue
			}
			number, _ := units.Split(row[i])
			if mark := decimalMark(number); mark != 0 && !slices.Contains(seen, mark) {
				seen = append(seen, mark)
			}
		}
	}
	if len(seen) == 1 {
		return seen[0]
	}
	// Semicolons come from spreadsheets that write decimal commas. Elsewhere a
	// point is the decimal mark, unless some number has a comma too.
	if len(seen) == 0 && delimiter != ';' {
		return likelyPoint
	}
	return 0
}

// likelyPoint is the mark of a file that has shown none.
const likelyPoint = '?'
