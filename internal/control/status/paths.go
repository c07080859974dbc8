package status

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"huecache/internal/inputs/input"
)

// widestTable is the most caches whose paths the command prints as a table.
const widestTable = 12

// Path is the way of one cache's requests to another, and of the replies.
type Path struct {
	From string `json:"from"`
	To   string `json:"to"`
	// Problem is empty while requests get through.
	Problem     string  `json:"problem,omitempty"`
	RoundTripMS float64 `json:"round_trip_ms"`
	Encrypted   bool    `json:"encrypted"`
}

// Cell fits a path into a table.
func (p *Path) Cell() string {
	if p.Problem != "" {
		return "broken"
	}
	return fmt.Sprintf("%.1f ms", p.RoundTripMS)
}

func (s *Status) pathFact() fact {
	working := 0
	for _, p := range s.Paths {
		if p.Problem == "" {
			working++
		}
	}
	detail := map[string]string{"required": "all with TLS", "partial": "TLS only in part"}[s.PeerTLS]
	if detail == "" {
		detail = "without TLS"
	}
	return fact{"Paths between caches", fmt.Sprintf("%d of %d", working, len(s.Paths)), detail}
}

// pathProblems has one line for all of a cache's paths that have one problem.
func (s *Status) pathProblems() (problems []string) {
	for _, n := range s.Nodes {
		var reasons []string
		targets := map[string][]string{}
		for _, p := range s.Paths {
			if p.From == n.Name && p.Problem != "" {
				targets[p.Problem] = append(targets[p.Problem], p.To)
				if len(targets[p.Problem]) == 1 {
					reasons = append(reasons, p.Problem)
				}
			}
		}
		for _, why := range reasons {
			problems = append(problems, fmt.Sprintf("%s cannot reach %s: %s", n.Name, list(targets[why]), why))
		}
		if n.Unreachable != "" {
			problems = append(problems, fmt.Sprintf("%s cannot fetch from %s", n.Name, n.Unreachable))
		}
		if n.PurgesBehind {
			problems = append(problems, n.Name+" may have missed purges, and revalidates what it had stored")
		}
		if n.Plain && s.PeerTLS == "required" {
			problems = append(problems, fmt.Sprintf("The cache of %s has no TLS, which peer_tls requires", n.Name))
		}
	}
	return problems
}

// pathRow has a column for each row of its table; nil where nothing is measured.
type pathRow struct {
	From string
	To   []*Path
}

func (s *Status) pathTable() (rows []pathRow) {
	if len(s.Paths) == 0 {
		return nil
	}
	up := slices.DeleteFunc(slices.Clone(s.Nodes), func(n Node) bool { return n.State != "up" })
	place := map[string]int{}
	for i, n := range up {
		rows = append(rows, pathRow{n.Name, make([]*Path, len(up))})
		place[n.Name] = i
	}
	for i, p := range s.Paths {
		from, fromIsUp := place[p.From]
		to, toIsUp := place[p.To]
		if fromIsUp && toIsUp {
			rows[from].To[to] = &s.Paths[i]
		}
	}
	return rows
}

func (s *Status) writePaths(w io.Writer) {
	rows := s.pathTable()
	if len(rows) == 0 || len(rows) > widestTable {
		return
	}
	header := []string{"\nPATH FROM"}
	for _, row := range rows {
		header = append(header, "to "+input.Printable(row.From))
	}
	fmt.Fprintln(w, strings.Join(header, "\t"))
	for _, row := range rows {
		cells := []string{input.Printable(row.From)}
		for _, p := range row.To {
			cell := "-"
			if p != nil {
				cell = p.Cell()
			}
			cells = append(cells, cell)
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
}
