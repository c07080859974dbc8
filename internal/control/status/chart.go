package status

import (
	"fmt"
	"math"
)

// labelEvery is the number of hours between two labels of the time axis.
const labelEvery = 3

// chart is the page's bar chart of the day. Each bar is an hour's bytes.
type chart struct {
	// Top and Middle label the axis of bytes.
	Top, Middle string
	Bars        []bar
}

// bar has its heights in percent of the chart's.
type bar struct {
	Label, Title  string
	Saved, Origin float64
}

// chart returns nil for a day without traffic.
func (d *Day) chart() *chart {
	var highest int64
	for _, h := range d.Hours {
		highest = max(highest, h.ClientBytes, h.OriginBytes)
	}
	if highest == 0 {
		return nil
	}
	top := roundUp(highest)
	c := &chart{Top: size(top), Middle: size(top / 2)}
	for _, h := range d.Hours {
		start := h.Start.UTC()
		b := bar{
			Saved: 100 * Ratio(max(h.TransitSavedBytes, 0), top), Origin: 100 * Ratio(h.OriginBytes, top),
			Title: fmt.Sprintf("%s: %s to clients, %s from origins, %s saved",
				start.Format("15:04 UTC"), size(h.ClientBytes), size(h.OriginBytes), percent(h.TransitSaved)),
		}
		if start.Hour()%labelEvery == 0 {
			b.Label = start.Format("15:04")
		}
		c.Bars = append(c.Bars, b)
	}
	return c
}

// roundUp returns a round number a little above n, such as 1,200 for 1,010.
func roundUp(n int64) int64 {
	step := max(2, math.Pow10(int(math.Log10(float64(n))))/5)
	return int64(math.Ceil(float64(n)/step) * step)
}

// volumeTable is the page's table of hosts or of rules.
type volumeTable struct {
	Heading string
	Rows    []volumeRow
}

// volumeRow has the widths of its bar in percent of the largest row's.
type volumeRow struct {
	Row
	Saved, Origin float64
}

func newVolumeTable(heading string, rows []Row) volumeTable {
	var largest int64
	for _, r := range rows {
		largest = max(largest, r.ClientBytes, r.OriginBytes)
	}
	table := volumeTable{Heading: heading}
	for _, r := range rows {
		saved, origin := Ratio(max(r.TransitSavedBytes, 0), largest), Ratio(r.OriginBytes, largest)
		table.Rows = append(table.Rows, volumeRow{r, 100 * saved, 100 * origin})
	}
	return table
}
