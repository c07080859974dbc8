package tracing

import (
	"encoding/hex"
	"fmt"
	"io"
	"strings"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
	"huecache/internal/inputs/input"
	"huecache/internal/tools/entries"
)

// shownBytes covers a tunnel's header, the packet's own, and TCP's with options. JSON has all.
const shownBytes = 160

// WriteText writes the trace as tab-separated cells.
func (t *Trace) WriteText(w io.Writer, names *entries.Names) {
	if c := t.Content; c != nil {
		if c.Key != "" {
			fmt.Fprintf(w, "key\t%s\n", input.Printable(c.Key))
		}
		fmt.Fprintf(w, "address\t%s (node %d, class %d, mask 0x%04x, hash %s)\n",
			c.Address, c.Node, c.Class, uint16(c.Mask), c.Hash)
	}
	t.Arrives.writeSummary(w, "packet")
	t.writeText(w, names)
	for _, hop := range t.Then {
		hop.writeText(w, names)
	}
}

func (h Hop) writeText(w io.Writer, names *entries.Names) {
	fmt.Fprintf(w, "\nswitch %s\n", names.Node(h.Switch))
	for _, s := range h.Stages {
		fmt.Fprintf(w, "  %s\t%s\n", s.Name, s.describe(names))
	}
	for _, c := range h.Changes {
		fmt.Fprintf(w, "  changing\t%s %s: from %s to %s\n",
			c.Table, c.What(), names.Result(c.Before), names.Result(c.Now))
	}
	fmt.Fprintf(w, "  outcome\t%s\n", strings.Join(append([]string{h.Outcome}, h.Notes...), ", "))
	fmt.Fprintf(w, "  verdict\t%s\n", h.describeVerdict(names))
	if n := h.NextHop; n != nil {
		fmt.Fprintf(w, "  next hop\t%s > %s on port %q", n.Source, n.Destination, n.Port)
		if n.Neighbour.IsValid() {
			fmt.Fprintf(w, " (%s)", n.Neighbour)
		}
		fmt.Fprintln(w)
	}
	if h.Leaves == nil {
		return
	}
	frame := h.Leaves.bytes
	h.Leaves.writeSummary(w, "  leaves as")
	for line := range strings.Lines(hex.Dump(frame[:min(len(frame), shownBytes)])) {
		withoutText, _, _ := strings.Cut(line, "|")
		fmt.Fprintf(w, "  \t%s\n", strings.TrimSpace(withoutText[4:]))
	}
	if len(frame) > shownBytes {
		fmt.Fprintf(w, "  \tand %s more\n", input.Count(len(frame)-shownBytes, "byte"))
	}
}

// writeSummary gives each IP header a line.
func (f Frame) writeSummary(w io.Writer, label string) {
	fmt.Fprintf(w, "%s\t%s\n", label, strings.ReplaceAll(f.Summary, ", IPv", "\n\tIPv"))
}

func (s Stage) describe(names *entries.Names) string {
	result := "no match"
	if s.Entry != nil {
		result = "matches " + s.Entry.Fields()
		if s.Entry.NodeName != "" {
			result += " (" + input.Printable(s.Entry.NodeName) + ")"
		}
	} else if s.Node != address.AnyNode {
		result = names.Result(s.Node)
	}
	if s.Decides {
		result += "  <- decides"
	}
	if s.Key == "" {
		return result
	}
	return s.Key + ": " + result
}

func (h Hop) describeVerdict(names *entries.Names) string {
	switch {
	case h.Verdict == model.Pass:
		return "pass to the kernel"
	case h.Verdict == model.Reply:
		return "reply to the sender"
	case h.Verdict != model.Forward || h.Node == address.AnyNode:
		return string(h.Verdict)
	case h.Outcome == steer.Pinned.String():
		return "forward to node " + names.Node(h.Node) + ", where its connection is"
	}
	return "forward to node " + names.Node(h.Node)
}
