package report

import (
	"fmt"
	"html"
	"math"
	"strconv"
	"strings"

	"huecache/internal/netmap"
	"huecache/internal/units"
)

// Chart is a set of lines over shared labels, or with Bars one series of bars.
type Chart struct {
	Title  string   `json:"title"`
	Axis   string   `json:"axis,omitempty"` // what the labels are
	Labels []string `json:"labels"`
	Series []Series `json:"series"`
	Unit   string   `json:"unit,omitempty"` // of the values
	Bars   bool     `json:"bars,omitempty"`
}

// Series has a value for each label, and optionally an error bar's half length.
// A missing value is nil.
type Series struct {
	Name   string     `json:"name"`
	Values []*float64 `json:"values"`
	Errors []float64  `json:"errors,omitempty"`
}

// Add appends a value to the named series, which it makes if need be.
func (c *Chart) Add(name string, value *float64, deviation float64) {
	for i := range c.Series {
		if s := &c.Series[i]; s.Name == name {
			s.Values = append(s.Values, value)
			s.Errors = append(s.Errors, deviation)
			return
		}
	}
	c.Series = append(c.Series, Series{name, []*float64{value}, []float64{deviation}})
}

const (
	chartWidth = 520.0
	plotTop    = 34.0
	rowHeight  = 22.0 // of a bar or a line of the legend
)

// canvas gathers SVG. Text gets in through text and tip only, which escape it.
type canvas struct{ strings.Builder }

func (c *canvas) add(format string, args ...any) { fmt.Fprintf(c, format+"\n", args...) }

func (c *canvas) open(width, height float64, label string) {
	c.add(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %.0f %.0f" role="img" aria-label="%s" `+
		`font-family="sans-serif" font-size="12">`, width, height, html.EscapeString(label))
	c.add(`<rect width="100%%" height="100%%" fill="#fff"/>`)
}

func (c *canvas) text(x, y float64, anchor, text string) {
	c.add(`<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`, x, y, anchor, html.EscapeString(text))
}

func (c *canvas) line(x1, y1, x2, y2 float64, color string) {
	c.add(`<path d="M%.1f %.1fL%.1f %.1f" stroke="%s"/>`, x1, y1, x2, y2, color)
}

func tip(text string) string { return "<title>" + html.EscapeString(text) + "</title>" }

// SVG draws the chart as a document that can also stand inside HTML.
func (c Chart) SVG() string {
	var out canvas
	height := max(280, plotTop+rowHeight*float64(len(c.Series)))
	if c.Bars {
		height = plotTop + rowHeight*float64(len(c.Labels)) + 10
	}
	out.open(chartWidth, height, c.Title)
	out.add(`<text x="8" y="18" font-size="14" font-weight="bold">%s</text>`, html.EscapeString(c.Title))
	if c.Bars {
		c.drawBars(&out)
	} else {
		c.drawLines(&out, height-42)
	}
	out.add("</svg>")
	return out.String()
}

// scale returns round bounds that include zero, and the step between ticks.
func (c Chart) scale() (low, high, step float64) {
	for _, s := range c.Series {
		for i, v := range s.Values {
			if v != nil {
				low = min(low, *v)
				high = max(high, *v+s.Errors[i])
			}
		}
	}
	if high == low {
		high = 1
	}
	step = math.Pow(10, math.Floor(math.Log10((high-low)/6)))
	for _, factor := range []float64{2, 2.5, 2} {
		if (high-low)/step > 6 {
			step *= factor
		}
	}
	return step * math.Floor(low/step), step * math.Ceil(high/step), step
}

func (c Chart) drawBars(out *canvas) {
	const left, right = 130.0, chartWidth - 72
	_, high, _ := c.scale()
	x := func(v float64) float64 { return left + (right-left)*max(0, v)/high }
	s := c.Series[0]
	for i, v := range s.Values {
		y := plotTop + rowHeight*float64(i)
		out.text(left-6, y+12, "end", c.Labels[i])
		if v == nil {
			continue
		}
		out.add(`<rect x="%.1f" y="%.1f" width="%.1f" height="16" fill="%s"/>`, left, y,
			x(*v)-left, netmap.Paint(i))
		if e := s.Errors[i]; e > 0 {
			out.add(`<path d="M%.1f %.1fv8m0 -4H%.1fm0 -4v8" stroke="#000" fill="none"/>`, x(*v-e), y+4, x(*v+e))
		}
		out.text(x(*v+s.Errors[i])+5, y+12, "start", c.show(*v))
	}
}

func (c Chart) drawLines(out *canvas, bottom float64) {
	left := 52 + 5*float64(len(c.Unit))
	right := chartWidth - 120
	low, high, step := c.scale()
	x := func(i int) float64 { return left + (right-left)*(float64(i)+0.5)/float64(len(c.Labels)) }
	y := func(v float64) float64 { return bottom - (bottom-plotTop)*(max(v, low)-low)/(high-low) }
	for tick := math.Round(low / step); tick <= math.Round(high/step); tick++ {
		out.line(left, y(tick*step), right, y(tick*step), "#ddd")
		out.text(left-6, y(tick*step)+4, "end", c.show(tick*step))
	}
	every := c.labelStep()
	if c.Unit != "" && every > 2 { // labels with units of their own are wide
		every *= 2
	}
	for i := every - 1; i < len(c.Labels); i += every {
		out.text(x(i), bottom+16, "middle", c.Labels[i])
	}
	out.text((left+right)/2, bottom+34, "middle", c.Axis)
	for n, s := range c.Series {
		color := netmap.Paint(n)
		path := ""
		pen := "M"
		for i, v := range s.Values {
			if v == nil {
				pen = "M"
				continue
			}
			path = path + fmt.Sprintf("%s%.1f %.1f", pen, x(i), y(*v))
			pen = "L"
			if e := s.Errors[i]; e > 0 {
				out.add(`<path d="M%.1f %.1fh6m-3 0V%.1fm-3 0h6" stroke="%s" fill="none"/>`,
					x(i)-3, y(*v-e), y(*v+e), color)
			}
			if every <= 2 {
				out.add(`<circle cx="%.1f" cy="%.1f" r="2.5" fill="%s">%s</circle>`, x(i),
					y(*v), color, tip(s.Name+" at "+c.Labels[i]+": "+c.show(*v)))
			}
		}
		out.add(`<path d="%s" stroke="%s" stroke-width="1.8" fill="none"/>`, path, color)
		top := plotTop + rowHeight*float64(n)
		out.add(`<rect x="%.1f" y="%.1f" width="12" height="4" fill="%s"/>`, right+10, top, color)
		out.text(right+27, top+6, "start", s.Name)
	}
}

// labelStep is the distance between the labels shown, which are ten at most.
func (c Chart) labelStep() int { return max(1, (len(c.Labels)+9)/10) }

// show gives a value with the chart's unit, as in "1.2 GB".
func (c Chart) show(x float64) string {
	if c.Unit == "ms" { // it has its prefix
		return strconv.FormatFloat(math.Round(100*x)/100, 'f', -1, 64) + " ms"
	}
	number, prefix := units.Split(short(x))
	if c.Unit == "" {
		return number + prefix
	}
	return number + " " + prefix + c.Unit
}

// short gives three digits, with a metric prefix from a thousand up.
func short(x float64) string {
	const prefixes = " kMGTPE"
	i := 0
	for ; math.Abs(x) >= 999.5 && i < len(prefixes)-1; i++ {
		x /= 1000
	}
	return strconv.FormatFloat(x, 'g', 3, 64) + strings.TrimSpace(prefixes[i:i+1])
}
