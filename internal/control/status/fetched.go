package status

import (
	"cmp"
	"fmt"
	"io"

	"huecache/internal/inputs/input"
	"huecache/internal/protocol/nodeinfo"
)

// writeFetched lists where the time of a node's request went, in cells that end with tabs.
func writeFetched(w io.Writer, node string, f *nodeinfo.Fetched) {
	node = input.Printable(node)
	if f.Status == 0 {
		fmt.Fprintf(w, "\n%s got no response: %s.\n", node, input.Printable(f.Problem))
	} else {
		fmt.Fprintf(w, "\n%s fetched the URL: status %d, %s %s.\n", node, f.Status, size(f.Bytes), describeSource(f))
		fmt.Fprintf(w, "Cache-Status: %s\n", input.Printable(f.CacheStatus))
		if f.Problem != "" {
			fmt.Fprintf(w, "The response is not whole: %s.\n", input.Printable(f.Problem))
		}
	}
	if f.Status == 0 && len(f.Steps) == 0 {
		return
	}
	fmt.Fprintln(w, "\nSTART\tTOOK\tSTEP")
	row := func(start, took float64, step string) {
		fmt.Fprintf(w, "%.1f ms\t%.1f ms\t%s\n", start, took, input.Printable(step))
	}
	for _, step := range f.Steps {
		text := describeStep(step)
		if step.Result != "" {
			text += ": " + step.Result
		}
		row(step.StartMS, step.DurationMS, text)
	}
	if f.Status != 0 {
		row(f.FirstByteMS, f.TotalMS-f.FirstByteMS, "read the body")
		fmt.Fprintf(w, "\nThe first byte came after %.1f ms, and the last after %.1f ms.\n", f.FirstByteMS, f.TotalMS)
	}
}

func describeSource(f *nodeinfo.Fetched) string {
	peer := input.Printable(cmp.Or(f.Peer, "another cache"))
	switch {
	case f.Source == "local":
		return "from its own store"
	case f.Source == "remote":
		return "from the store of " + peer
	case f.Source == "parent":
		return "from the parent cache"
	case f.Source == "origin" && f.Peer != "":
		return "from the origin, through " + peer
	case f.Source == "origin":
		return "from the origin"
	}
	return "of its own error page"
}

// describeStep indents the steps that are part of another.
func describeStep(s nodeinfo.Step) string {
	switch s.Kind {
	case nodeinfo.LookupStep:
		return "ask the home who has a copy"
	case nodeinfo.CollapsedStep:
		return "wait for another request's fetch"
	case nodeinfo.PeerStep:
		return "ask the cache " + s.Server
	case nodeinfo.OriginStep:
		return "ask the origin " + s.Server
	case nodeinfo.UnfinishedStep:
		return "wait for an answer that has not come"
	case nodeinfo.DNSStep:
		return "  resolve its name"
	case nodeinfo.ConnectStep:
		return "  connect to " + s.Server
	case nodeinfo.TLSStep:
		return "  TLS handshake"
	}
	return s.Kind
}
