package status

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func size(bytes int64) string { return units.Bytes(bytes).Human() }

func span(d time.Duration) string { return max(0, d).Round(time.Second).String() }

func list(names []string) string { return cmp.Or(strings.Join(names, ", "), "none") }

// brief fits a switch's or a cache's state into a cell; Problems has the rest.
func brief(state string) string {
	if state == Current || state == Updating || state == NoSwitch {
		return state
	}
	return "away"
}

// entries fits the count of a switch's entries into a cell.
func (n Node) entries() string {
	if n.Switch == NoSwitch {
		return "-"
	}
	return fmt.Sprint(n.Entries)
}

// WriteText writes the status for people, in cells that end with tabs.
func (s *Status) WriteText(w io.Writer) {
	problems := s.Problems()
	health := s.health(problems)
	fmt.Fprintf(w, "%s: %s\n", health.Name, health.Detail)
	for _, problem := range problems {
		fmt.Fprintln(w, "  "+input.Printable(problem))
	}
	if s.Day != nil {
		s.Day.writeText(w)
	}
	fmt.Fprintln(w, "\nNODE\tID\tSTATE\tSWITCH\tCACHE\tCOLOR\tENTRIES\tPLACED\tSTORED\tREQUESTS\tHIT RATIO")
	for _, n := range s.Nodes {
		color := "-"
		if n.Color != nil {
			color = fmt.Sprint(*n.Color)
		}
		fmt.Fprintf(w, "%s\t%d\t%s\t%s\t%s\t%s\t%s\t%d\t%s of %s\t%d\t%s\n",
			input.Printable(n.Name), n.ID, input.Printable(n.State), brief(n.Switch), brief(n.Cache),
			color, n.entries(), n.Placed, size(n.Stats.StoredBytes), size(n.Stats.Capacity),
			n.Stats.Requests, percent(n.HitRatio))
	}
	s.writePaths(w)
	if len(s.Hottest) > 0 {
		fmt.Fprintln(w, "\nHOTTEST\tREQUESTS\tSIZE\tHOME\tCOPIES\tKEEPERS")
	}
	for _, c := range s.Hottest {
		fmt.Fprintf(w, "%.100s\t%.0f\t%s\t%s\t%s\t%s\n", input.Printable(c.Key), c.Requests, size(c.Size),
			input.Printable(c.home()), input.Printable(c.copies()), input.Printable(c.Keepers()))
	}
	fmt.Fprintf(w, "\n%s\n", s.totalsHeading())
	writeFacts(w, s.facts())
}
