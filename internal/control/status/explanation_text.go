package status

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"huecache/internal/inputs/input"
)

// WriteText writes the explanation for people, in cells that end with tabs.
func (e *Explanation) WriteText(w io.Writer) {
	colors := "none"
	if len(e.Colors) > 0 {
		colors = strings.Trim(fmt.Sprint(e.Colors), "[]")
	}
	if e.Rule != "" {
		fmt.Fprintf(w, "Rule\t%s\n", input.Printable(e.Rule))
	}
	for _, row := range [][2]string{
		{"Key", e.Key}, {"Hash", e.Hash}, {"Class", fmt.Sprint(e.Class)}, {"Colors", colors}, {"Address", e.Address},
		{"Home", e.home()}, {"Holders", e.holders()}, {"Keepers", e.Keepers()},
		{"From", e.From}, {"Stage", e.Stage}, {"Node", e.Node},
	} {
		fmt.Fprintf(w, "%s\t%s\n", row[0], input.Printable(row[1]))
	}
	fmt.Fprintln(w)
	for _, why := range e.Why {
		fmt.Fprintln(w, input.Printable(why))
	}
	if e.Title != nil {
		for _, why := range e.Title.Why {
			fmt.Fprintln(w, input.Printable(why))
		}
	}
	for _, c := range e.Copies {
		subject := "The copy at "
		if c.Absent {
			subject = "No copy yet at "
		}
		fmt.Fprintln(w, input.Printable(subject+c.Node+": "+c.Why+"."))
	}
	if e.Fetched != nil {
		writeFetched(w, e.From, e.Fetched)
	}
}

func (l Location) home() string {
	if l.HomeSilent {
		return l.Home + " (no answer)"
	}
	return cmp.Or(l.Home, "-")
}

// holders leaves out the plan's holders that have said that they have no copy.
func (l Location) holders() string {
	return list(slices.DeleteFunc(slices.Clone(l.Holders), func(name string) bool {
		return slices.ContainsFunc(l.Copies, func(c Copy) bool { return c.Node == name && c.Absent })
	}))
}

// copies gives each copy a word on why it is there, or is not yet.
func (l Location) copies() string {
	if len(l.Copies) == 0 {
		return list(l.Holders) // an older controller names no more
	}
	var names []string
	for _, c := range l.Copies {
		word := fmt.Sprintf("value %.3g", c.Value)
		switch {
		case c.Absent:
			word = "planned, no copy yet"
		case c.Fetching:
			word = "fetching"
		case c.Planned:
			word = "plan"
		}
		names = append(names, c.Node+" ("+word+")")
	}
	return list(names)
}
