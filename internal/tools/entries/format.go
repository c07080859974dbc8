// Package entries gives table entries a form that people read and write, as text and as
// JSON, and loads files of them into a switch. docs/operate/tables.md describes the forms.
//
// Start with format.go and parse.go, which write and read one entry.
package entries

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"net/netip"
	"slices"
	"strings"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/inputs/input"
)

// Row is an entry in its readable form. The fields that its table lacks are empty.
type Row struct {
	Table       string         `json:"table"`
	Key         string         `json:"key"`
	Class       *address.Class `json:"class,omitempty"`
	Priority    int32          `json:"priority,omitempty"`
	Node        address.Node   `json:"node,omitempty"`
	MTU         uint16         `json:"mtu,omitempty"`
	Alive       *bool          `json:"alive,omitempty"`
	DSCP        *uint8         `json:"dscp,omitempty"`
	Port        *uint16        `json:"port,omitempty"`
	Source      string         `json:"source,omitempty"`
	Destination string         `json:"destination,omitempty"`
	VLAN        string         `json:"vlan,omitempty"`
	// Name is that of the content or the node in Key, and NodeName that of Node. Neither is read back.
	Name     string `json:"name,omitempty"`
	NodeName string `json:"node_name,omitempty"`
}

// Row describes an entry.
func (n *Names) Row(e steer.Entry) Row {
	k, a := e.Key, e.Action
	row := Row{Table: k.Table.String(), Node: a.Node, NodeName: n.Nodes[a.Node]}
	switch k.Table {
	case steer.SiteTable:
		row.Key, row.MTU = a.Site.String(), a.MTU
	case steer.NodeTable:
		row.Key, row.Name, row.Alive = fmt.Sprint(k.Node), n.Nodes[k.Node], &a.Alive
	case steer.FailoverTable:
		row.Key, row.Name = fmt.Sprint(k.Node), n.Nodes[k.Node]
	case steer.ContentTable:
		row.Key, row.Name = k.Hash.String(), n.Contents[k.Hash]
	case steer.ColorTable:
		row.Key, row.Priority = fmt.Sprintf("0x%04x/0x%04x", uint16(k.Value), uint16(k.Mask)), k.Priority
	case steer.PartitionTable:
		row.Key, row.Class = fmt.Sprintf("0x%03x/%d", k.Slice, k.Bits), &k.Class
	case steer.ClassTable:
		row.Key, row.DSCP = fmt.Sprint(k.Class), &a.DSCP
	case steer.RouteTable:
		row.Key, row.Port = k.Prefix.String(), &a.Port
		row.Source, row.Destination = a.Source.String(), a.Destination.String()
		row.VLAN = formatTags(a.Tags)
	default:
		row.Key = unmapped(k.Prefix).String()
	}
	return row
}

// formatTags gives the tags with dots between them, the outer one first. An 802.1Q tag of
// the lowest priority is its ID, and any other its four bytes.
func formatTags(tags steer.Tags) string {
	var words []string
	for _, tag := range tags {
		if tag == steer.NewTag(steer.TypeVLAN, tag.ID()) {
			words = append(words, fmt.Sprint(tag.ID()))
		} else if tag != 0 {
			words = append(words, fmt.Sprintf("%#x", uint32(tag)))
		}
	}
	return strings.Join(words, ".")
}

func unmapped(p netip.Prefix) netip.Prefix {
	const mappedBits = 96
	if p.Addr().Is4In6() && p.Bits() >= mappedBits {
		return netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-mappedBits)
	}
	return p
}

// Fields is the row's line without its table and its comment.
func (r Row) Fields() string {
	words := []string{r.Key}
	add := func(name string, value any) { words = append(words, fmt.Sprint(name, "=", value)) }
	if r.Class != nil {
		add("class", *r.Class)
	}
	if r.Priority != 0 {
		add("priority", r.Priority)
	}
	if r.Node != address.AnyNode {
		add("node", r.Node)
	}
	if r.MTU != 0 {
		add("mtu", r.MTU)
	}
	if r.Alive != nil {
		add("alive", *r.Alive)
	}
	if r.DSCP != nil {
		add("dscp", *r.DSCP)
	}
	if r.Port != nil {
		add("port", *r.Port)
		add("source", r.Source)
		add("destination", r.Destination)
	}
	if r.VLAN != "" {
		add("vlan", r.VLAN)
	}
	return strings.Join(words, " ")
}

// Comment words the row's names, and is empty where none is known.
func (r Row) Comment() string {
	comment := r.Name
	if r.NodeName != "" && r.Table == steer.SiteTable.String() {
		comment = r.NodeName
	} else if r.NodeName != "" {
		comment = strings.TrimSpace(r.Name + " -> " + r.NodeName)
	}
	return input.Printable(comment)
}

// String is the row's line in a file.
func (r Row) String() string {
	line := fmt.Sprintf("%-9s %s", r.Table, r.Fields())
	if comment := r.Comment(); comment != "" {
		line += "  # " + comment
	}
	return line
}

// Sorted yields a switch's entries in an order that does not depend on the switch.
func Sorted(t *steer.Tables) iter.Seq[steer.Entry] {
	slices.SortFunc(t.Colors, func(a, b steer.ColorRule) int {
		return cmp.Or(cmp.Compare(b.Priority, a.Priority), cmp.Compare(a.Mask, b.Mask), cmp.Compare(a.Value, b.Value))
	})
	slices.SortFunc(t.Partitions, func(a, b steer.PartitionRule) int {
		return cmp.Or(cmp.Compare(a.Class, b.Class), cmp.Compare(a.Slice, b.Slice), cmp.Compare(a.Bits, b.Bits))
	})
	slices.SortFunc(t.Clients, netip.Prefix.Compare)
	return t.Entries()
}

// WriteText writes one entry a line.
func (n *Names) WriteText(w io.Writer, entries iter.Seq[steer.Entry]) error {
	out := bufio.NewWriter(w)
	for e := range entries {
		fmt.Fprintln(out, n.Row(e))
	}
	return out.Flush()
}

// WriteJSON writes an object whose "entries" are rows. It holds one row in memory at a time.
func (n *Names) WriteJSON(w io.Writer, entries iter.Seq[steer.Entry]) error {
	out := bufio.NewWriter(w)
	fmt.Fprint(out, `{"entries": [`)
	separator := "\n  "
	for e := range entries {
		row, err := json.Marshal(n.Row(e))
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s%s", separator, row)
		separator = ",\n  "
	}
	fmt.Fprint(out, "\n]}\n")
	return out.Flush()
}
