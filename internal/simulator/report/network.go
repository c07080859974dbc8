package report

import (
	"fmt"
	"math"
	"slices"

	"huecache/internal/inputs/topology"
	"huecache/internal/netmap"
	"huecache/internal/simulator/sim"
)

// mostNames is the size of the largest network whose names fit beside its nodes.
const mostNames = 60

// networkMap draws any row's loads on one layout and one scale.
type networkMap struct {
	*topology.Topology
	points        []netmap.Point
	width, height float64
	egresses      []string
	busiest       float64
}

func newNetworkMap(t *topology.Topology, egresses []string, rows []sim.Row) networkMap {
	m := networkMap{Topology: t, egresses: egresses, width: chartWidth}
	if len(t.Nodes) > mostNames {
		m.width = 2 * chartWidth
	}
	m.points, m.height = netmap.Layout(t, m.width, 0.8*m.width, 30)
	for _, row := range rows {
		for _, l := range row.Links {
			m.busiest = max(m.busiest, l.AToB+l.BToA)
		}
	}
	return m
}

func (m networkMap) svg(row sim.Row) string {
	var out canvas
	out.open(m.width, m.height, "Link load under "+string(row.Strategy))
	for i, l := range row.Links {
		a, b := m.points[m.Links[i].A], m.points[m.Links[i].B]
		share := math.Sqrt((l.AToB + l.BToA) / max(m.busiest, 1))
		out.add(`<path d="M%.1f %.1fL%.1f %.1f" stroke="hsl(8,%.0f%%,%.0f%%)" `+
			`stroke-width="%.1f" stroke-linecap="round">%s</path>`,
			a.X, a.Y, b.X, b.Y, 90*share, 76-40*share, 0.8+7*share,
			tip(fmt.Sprintf("%s to %s: %s; back: %s", l.A, l.B, format(l.AToB, sim.Size), format(l.BToA, sim.Size))))
	}
	radius := min(6, max(2, 0.16*m.width/math.Sqrt(float64(len(m.Nodes)))/2))
	for i, c := range row.Caches {
		p, fill, about := m.points[i], "#667", ""
		if c.Color != nil {
			fill = netmap.Paint(*c.Color)
			about = fmt.Sprintf(", color %d", *c.Color)
		}
		if slices.Contains(m.egresses, c.Node) {
			out.add(`<rect x="%.1f" y="%.1f" width="%.1f" height="%.1[3]f" `+
				`fill="#fff" stroke="#000" stroke-width="1.5"/>`,
				p.X-radius-3, p.Y-radius-3, 2*radius+6)
		}
		out.add(`<circle cx="%.1f" cy="%.1f" r="%.1f" fill="%s">%s</circle>`, p.X, p.Y, radius, fill,
			tip(fmt.Sprintf("%s%s: served %s, stores %s",
				c.Node, about, format(c.Served, sim.Size), format(c.Stored, sim.Size))))
	}
	if len(m.Nodes) <= mostNames {
		out.add(`<g font-size="9" pointer-events="none">`)
		for i, c := range row.Caches {
			out.text(m.points[i].X, m.points[i].Y-radius-4, "middle", fmt.Sprintf("%.14s", c.Node))
		}
		out.add("</g>")
	}
	out.add("</svg>")
	return out.String()
}
