package entries

import (
	"fmt"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/steer"
)

// ChangeRow is a change in its readable form. One rule can change thousands of tags or
// slices, so a row stands for all tags, or all neighbouring slices, that change alike.
type ChangeRow struct {
	Table string `json:"table"`
	// Key is a hash, a node, the first tag, or a slice or a range of them.
	Key   string         `json:"key"`
	Class *address.Class `json:"class,omitempty"`
	Name  string         `json:"name,omitempty"`
	// Lookups counts the tags or slices.
	Lookups int `json:"lookups"`
	// Before and Now are 0 for no entry.
	Before      address.Node `json:"before"`
	Now         address.Node `json:"now"`
	BeforeName  string       `json:"before_name,omitempty"`
	NowName     string       `json:"now_name,omitempty"`
	IdleSeconds float64      `json:"idle_seconds"`

	first inspect.Change
}

// ChangeRows describes changes, which it sorts.
func (n *Names) ChangeRows(changes []inspect.Change) []ChangeRow {
	inspect.SortChanges(changes)
	rows, firstOfTable := []ChangeRow{}, 0
	for _, c := range changes {
		if len(rows) > 0 && rows[firstOfTable].first.Table != c.Table {
			firstOfTable = len(rows)
		}
		row := rowFor(rows[firstOfTable:], c)
		if row == nil {
			rows = append(rows, n.changeRow(c))
			continue
		}
		row.Lookups++
		row.IdleSeconds = min(row.IdleSeconds, c.IdleSeconds)
		if c.Table == steer.PartitionTable {
			row.Key = fmt.Sprintf("0x%03x-0x%03x", row.first.Key, c.Key)
		}
	}
	return rows
}

// rowFor returns the row of a change's table that it belongs to, or nil.
func rowFor(rows []ChangeRow, c inspect.Change) *ChangeRow {
	alike := func(r ChangeRow) bool { return r.Before == c.Before && r.Now == c.Now && r.first.Class == c.Class }
	if c.Table == steer.ColorTable {
		if i := slices.IndexFunc(rows, alike); i >= 0 {
			return &rows[i]
		}
	}
	if c.Table == steer.PartitionTable && len(rows) > 0 {
		if last := &rows[len(rows)-1]; alike(*last) && last.first.Key+uint64(last.Lookups) == c.Key {
			return last
		}
	}
	return nil
}

func (n *Names) changeRow(c inspect.Change) ChangeRow {
	row := ChangeRow{
		Table: c.Table.String(), Lookups: 1, Before: c.Before, Now: c.Now, BeforeName: n.Nodes[c.Before],
		NowName: n.Nodes[c.Now], IdleSeconds: c.IdleSeconds, first: c,
	}
	switch c.Table {
	case steer.ContentTable:
		row.Key, row.Name = address.Hash(c.Key).String(), n.Contents[address.Hash(c.Key)]
	case steer.ColorTable:
		row.Key = fmt.Sprintf("0x%04x", c.Key)
	case steer.PartitionTable:
		row.Key, row.Class = fmt.Sprintf("0x%03x", c.Key), &c.Class
	default:
		row.Key, row.Name = fmt.Sprint(c.Key), n.Nodes[address.Node(c.Key)]
	}
	return row
}

// What words the lookups that are changing.
func (r ChangeRow) What() string {
	switch {
	case r.Class != nil:
		return fmt.Sprintf("%s class=%d", r.Key, *r.Class)
	case r.Lookups > 1:
		return fmt.Sprintf("%s and %d more tags", r.Key, r.Lookups-1)
	}
	return r.Key
}

// Result words what a lookup finds.
func (n *Names) Result(node address.Node) string {
	if node == address.AnyNode {
		return "no entry"
	}
	return "node " + n.Node(node)
}
