package report

import (
	"encoding/csv"
	"fmt"
	"io"
)

// WriteCells writes rows as CSV. A cell is a number, a pointer to one that may be nil, or
// text, which stays text in a spreadsheet.
func WriteCells(w io.Writer, rows [][]any) error {
	lines := make([][]string, len(rows))
	for i, row := range rows {
		for _, cell := range row {
			lines[i] = append(lines[i], cellText(cell))
		}
	}
	return csv.NewWriter(w).WriteAll(lines)
}

func cellText(cell any) string {
	switch cell := cell.(type) {
	case float64:
		return exact(cell)
	case *float64:
		if cell == nil {
			return ""
		}
		return exact(*cell)
	}
	return inert(fmt.Sprint(cell))
}
