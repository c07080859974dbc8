package report

import (
	"bytes"
	"encoding/csv"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"testing"

	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/workload"
	"huecache/internal/netmap"
	"huecache/internal/simulator/sim"
	"huecache/internal/simulator/verdict"
	"huecache/internal/units"
)

var awkward = []string{`<script>alert(1)</script>`, `=1+1`, `"><img src=x>`, `@A1,"x" %s`}

func ring(names []string) *topology.Topology {
	t := &topology.Topology{}
	for i, name := range names {
		t.Nodes = append(t.Nodes, topology.Node{Name: name})
		if next := (i + 1) % len(names); next != i {
			t.Links = append(t.Links, topology.Link{A: min(i, next), B: max(i, next), DelayMS: 1})
		}
	}
	return t
}

func simulate(t *testing.T, network *topology.Topology, sweep sim.Sweep) (*sim.Outcome, *verdict.Verdict) {
	t.Helper()
	spec, err := workload.Parse("zipf:contents=50,requests=500")
	if err != nil {
		t.Fatal(err)
	}
	study := &sim.Study{
		Topology: network, Workload: spec, Capacity: units.Size{Value: 5},
		Strategies: []sim.Strategy{"color", sim.None}, Sweep: sweep, Seeds: 2, Settings: sim.Settings{Sampled: true},
	}
	o, err := study.Run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	v, err := verdict.Judge(t.Context(), study, o, verdict.Price{})
	if err != nil {
		t.Fatal(err)
	}
	return o, v
}

func TestNamesStayTextInHTML(t *testing.T) {
	for _, sweep := range []sim.Sweep{{}, {Parameter: "capacity", Values: []string{"0", "10%"}}} {
		for _, network := range []*topology.Topology{ring(awkward), ring(awkward[:1])} {
			var page strings.Builder
			o, v := simulate(t, network, sweep)
			if err := HTML(&page, o, v, network, awkward); err != nil {
				t.Fatal(err)
			}
			for _, bad := range []string{"<script", "<img", "NaN", "Inf", "%!", "href="} {
				if strings.Contains(page.String(), bad) {
					t.Errorf("the page holds %q", bad)
				}
			}
			drawings := strings.Split(page.String(), "<svg")[1:]
			if len(drawings) != 2+len(charted)+1+2 {
				t.Fatalf("%d drawings", len(drawings))
			}
			var text string
			for _, drawing := range drawings {
				drawing, _, _ = strings.Cut(drawing, "</svg>")
				text = textOf(t, "<svg"+drawing+"</svg>")
			}
			if !strings.Contains(text, awkward[0]) {
				t.Errorf("the map lacks the first node's name: %s", text)
			}
		}
	}
}

func textOf(t *testing.T, svg string) (text string) {
	t.Helper()
	for d := xml.NewDecoder(strings.NewReader(svg)); ; {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return text
		} else if err != nil {
			t.Fatal(err)
		}
		if data, ok := token.(xml.CharData); ok {
			text += string(data)
		}
	}
}

func TestNamesStayTextInCSV(t *testing.T) {
	var out bytes.Buffer
	o, _ := simulate(t, ring(awkward), sim.Sweep{})
	if err := LoadCSV(&out, o); err != nil {
		t.Fatal(err)
	}
	lines, err := csv.NewReader(&out).ReadAll()
	if err != nil || len(lines) != 1+2*(8+4) {
		t.Fatalf("%d lines, %v", len(lines), err)
	}
	for i, want := range []string{awkward[0], "'" + awkward[1], awkward[2], "'" + awkward[3]} {
		if got := lines[9+i][2]; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestLayoutUntanglesARing(t *testing.T) {
	names := make([]string, 24)
	for i := range names {
		names[i] = fmt.Sprint(i)
	}
	p, _ := netmap.Layout(ring(names), 500, 500, 0)
	for i := range p {
		distance := func(steps int) float64 { q := p[(i+steps)%len(p)]; return math.Hypot(p[i].X-q.X, p[i].Y-q.Y) }
		if distance(12) < 5*distance(1) {
			t.Errorf("node %d is %v from its neighbour and %v from the far side", i, distance(1), distance(12))
		}
	}
}

func TestNoChartHasASingleBar(t *testing.T) {
	network := ring([]string{"x", "y", "z"})
	for _, sweep := range []sim.Sweep{{}, {Parameter: "capacity", Values: []string{"10%"}}} {
		o, v := simulate(t, network, sweep)
		if c := Compare(o, "hit_ratio"); !c.Bars || fmt.Sprint(c.Labels) != "[color none]" {
			t.Errorf("two strategies give %+v", c)
		}
		o.Rows = o.Rows[:1]
		var page strings.Builder
		if err := HTML(&page, o, v, network, nil); err != nil {
			t.Fatal(err)
		}
		var bars []int
		for _, drawing := range strings.Split(page.String(), "<svg")[1:] {
			bars = append(bars, strings.Count(drawing, `height="16"`))
		}
		// The billed figure, transit over time, the hit ratio over time, and the map.
		if fmt.Sprint(bars) != "[4 0 0 0]" {
			t.Errorf("the drawings of one strategy have %v bars", bars)
		}
	}
}
