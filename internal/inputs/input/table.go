package input

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"huecache/internal/units"
)

// maxBlankRows bounds a run of empty rows; a spreadsheet has 2^20 rows in all.
const maxBlankRows = 1 << 21

// Table streams the rows of a CSV file. Cells are asked for by the index of
// their Column. The first error stops the table, and Err returns it.
type Table struct {
	file    *File
	columns []Column
	at      []int         // each column's cell, or -1
	scales  []units.Scale // each column's, in the unit that the file gives it
	header  header
	decimal byte
	source  *rowLimit
	rows    *csv.Reader
	row     []string
	line    int // of row, counted from the header
	err     error

	count   int // of the rows of data
	unitRow int // its line, or 0
	totals  []int
}

// Table finds the header, and with it the delimiter and the decimal mark.
func (f *File) Table(columns []Column) (*Table, error) {
	head := f.Head()
	h := findHeader(head, columns)
	if h.found == 0 {
		return nil, f.Errorf(0, "has no header row; start it with the line %s", requiredHeader(columns))
	}
	if len(h.missing) > 0 {
		return nil, f.Errorf(h.line, "the header lacks %s; it needs the columns %s",
			strings.Join(h.missing, " and "), requiredHeader(columns))
	}
	t := &Table{file: f, columns: columns, header: h, decimal: f.decimal, source: &rowLimit{r: f.text}}
	var numeric []int
	for _, c := range columns {
		at := append(h.positions(c), -1)
		if len(at) > 2 {
			return nil, f.Errorf(h.line, "the header has the column %s twice; remove or rename one", c.Names[0])
		}
		scale, _ := c.scaleOf("")
		if at[0] >= 0 {
			scale, _ = c.scaleOf(h.cells[at[0]])
		}
		t.at, t.scales = append(t.at, at[0]), append(t.scales, scale)
		if c.Scale != nil && at[0] >= 0 {
			numeric = append(numeric, at[0])
		}
	}
	if t.decimal == 0 {
		t.decimal = inferDecimal(head[h.end:], h.delimiter, numeric)
	}
	t.rows = newCSV(t.source, h.delimiter)
	_, err := f.text.Discard(h.end)
	return t, err
}

func requiredHeader(columns []Column) string {
	var names []string
	for _, c := range columns {
		if c.Required {
			names = append(names, c.Names[0])
		}
	}
	return strings.Join(names, ",")
}

// Next moves to the next row of data. It passes over empty rows, comments that
// start with #, rows of units or totals, and the header of another file appended
// to this one.
func (t *Table) Next() bool {
	for blank := 0; t.err == nil; blank++ {
		t.source.n = 0
		row, err := t.rows.Read()
		if errors.Is(err, io.EOF) {
			return false
		}
		if err != nil {
			t.err = t.file.Errorf(t.Line()+1, "%w", err)
			return false
		}
		t.row = row
		t.line, _ = t.rows.FieldPos(0)
		if blank == maxBlankRows {
			t.Failf("more than the limit of %d rows in a run hold no data; remove them", maxBlankRows)
		} else if t.hasData() && !t.takeUnits() && !t.isTotal() {
			t.count++
			t.checkWidth()
			return t.err == nil
		}
	}
	return false
}

func (t *Table) hasData() bool {
	filled := 0
	for i := range t.row {
		t.row[i] = Trim(t.row[i])
		if t.row[i] != "" {
			filled++
		}
	}
	// A name may start with #, so a row as wide as the header is no comment.
	comment := strings.HasPrefix(t.row[0], "#") &&
		(filled < len(t.header.cells) || t.row[0] == "#" || t.row[0][1] == ' ')
	repeated := slices.EqualFunc(t.row, t.header.cells, func(a, b string) bool { return a == Trim(b) })
	return filled > 0 && !comment && !repeated
}

// checkWidth catches a decimal comma that has split a cell in two.
func (t *Table) checkWidth() {
	for i := len(t.row) - 1; i >= 0 && (i >= len(t.header.cells) || t.header.cells[i] == ""); i-- {
		if t.row[i] != "" {
			t.Failf("the cell %.40q has no heading; put quotes round a value that holds %q, or add the heading",
				t.row[i], t.header.delimiter)
		}
	}
}

// Line returns the number of the current row's first line.
func (t *Table) Line() int { return t.header.line + t.line }

// Has reports whether the current row has a value in a column.
func (t *Table) Has(column int) bool { return t.cell(column) != "" }

func (t *Table) cell(column int) string {
	if i := t.at[column]; i >= 0 && i < len(t.row) {
		return t.row[i]
	}
	return ""
}

// Text returns a cell as CleanName gives it. An empty cell is an error.
func (t *Table) Text(column int) string {
	cell := t.required(column)
	if strings.Contains(cell, "\n") {
		t.Failf("%s runs over several lines; close its quote", t.columns[column].Names[0])
	}
	text, err := CleanName(cell)
	if err != nil {
		t.Failf("%s %w", t.columns[column].Names[0], err)
	}
	return text
}

// Number returns a cell as a finite, non-negative number in the base unit of
// its column's scale. An empty cell is an error.
func (t *Table) Number(column int) float64 {
	cell, mark := t.required(column), t.decimal
	if mark == likelyPoint {
		mark = '.'
		if strings.Contains(cell, ",") {
			mark = 0
		}
	}
	value, err := ParseNumber(cell, mark, t.scales[column])
	if err != nil {
		t.Failf("%s %w", t.columns[column].Names[0], err)
	}
	return value
}

// HasUnit reports whether a cell is a number whose unit is stated: by the cell, by
// its heading, by a row of units, or by its column's scale.
func (t *Table) HasUnit(column int) bool { return t.scales[column].Stated(t.cell(column)) }

// TakeUnit gives a bare number in the current row the unit that another column holds.
func (t *Table) TakeUnit(column, unitColumn int) {
	number, unit := units.Split(t.cell(column))
	if number != "" && unit == "" && t.Has(unitColumn) {
		t.row[t.at[column]] = number + " " + t.cell(unitColumn)
	}
}

// HasColumn reports whether the header names a column.
func (t *Table) HasColumn(column int) bool { return t.at[column] >= 0 }

func (t *Table) required(column int) string {
	cell := t.cell(column)
	if cell == "" {
		t.Failf("%s is missing; fill it in or remove the row", t.columns[column].Names[0])
	}
	return cell
}

// Failf stops the table with an error about the current row.
func (t *Table) Failf(format string, args ...any) {
	if t.err == nil {
		t.err = t.file.Errorf(t.Line(), "%w", fmt.Errorf(format, args...))
	}
}

// Err returns the first error.
func (t *Table) Err() error { return t.err }

// rowLimit keeps an unclosed quote from reading the whole file into one cell.
type rowLimit struct {
	r io.Reader
	n int
}

func (l *rowLimit) Read(p []byte) (int, error) {
	// Empty lines count too, as csv.Reader skips them within one call.
	if l.n > MaxLine+maxBlankRows {
		return 0, errLongLine
	}
	n, err := l.r.Read(p)
	l.n += n
	return n, err
}
