package topology

import (
	"fmt"
	"strings"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

// slowestLink is below any link of an ISP, so a smaller number is in a larger unit.
const slowestLink = 1e6

var formatTitles = map[string]string{
	"csv": "CSV", "gml": "GML", "graphml": "GraphML", "json": "node-link JSON", "yaml": "YAML",
	"rocketfuel": "Rocketfuel",
}

// account says what the file held, with the ranges in which a wrong unit shows.
func (d *draft) account(t *Topology) string {
	parts := []string{fmt.Sprintf("%s map of %s and %s",
		formatTitles[t.Format], input.Count(len(t.Nodes), "node"), input.Count(len(t.Links), "link"))}
	if len(t.Links) > 0 {
		least, most, limited := t.Links[0], t.Links[0], 0
		for _, l := range t.Links {
			least.DelayMS, most.DelayMS = min(least.DelayMS, l.DelayMS), max(most.DelayMS, l.DelayMS)
			if l.Bandwidth > 0 {
				limited++
				if limited == 1 {
					least.Bandwidth = l.Bandwidth
				}
				least.Bandwidth, most.Bandwidth = min(least.Bandwidth, l.Bandwidth), max(most.Bandwidth, l.Bandwidth)
			}
		}
		parts = append(parts,
			"delays of "+between(fmt.Sprintf("%.3g ms", least.DelayMS), fmt.Sprintf("%.3g ms", most.DelayMS)))
		if limited > 0 {
			parts = append(parts, fmt.Sprintf("%d with a bandwidth, of %s",
				limited, between(least.Bandwidth.Human(), most.Bandwidth.Human())))
		}
	}
	text := strings.Join(parts, ", ")
	if d.rows != "" {
		text += "\n" + d.rows
	}
	return d.file.Errorf(0, "%s", text).Error()
}

func between(least, most string) string {
	if least == most {
		return least
	}
	return least + " to " + most
}

func (d *draft) warnGuesses() {
	if d.respelled != "" {
		d.warnf("took names that differ only in case for one node, such as %s", d.respelled)
	}
	if d.largestBare > 0 && d.largestBare < slowestLink {
		d.warnf("bandwidths without a unit are bits per second, which makes the largest %s; "+
			"if they are not, pass one, as in --bandwidth-unit Gbps", units.Rate(d.largestBare).Human())
	}
	if d.bareSpeeds {
		d.warnf("ignored the capacities or speeds of links that have no unit; " +
			"to use them as bandwidths, pass one, as in --bandwidth-unit Gbps")
	}
}
