package status

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"html/template"
	"net/http"

	"huecache/internal/inputs/input"
	"huecache/internal/inputs/topology"
	"huecache/internal/netmap"
)

//go:embed page.html
var pageSource string

//go:embed page.css
var pageStyle string

var page = template.Must(template.New("page").Funcs(template.FuncMap{
	"percent": percent, "size": size, "home": Location.home, "brief": brief, "entries": Node.entries,
	"host": hostName, "chart": (*Day).chart, "dayFacts": (*Day).facts, "volumes": newVolumeTable,
	"count": input.Thousands[int64],
	"paint": func(color *int) string {
		if color == nil {
			return "#5b6b8c"
		}
		return netmap.Paint(*color)
	},
}).Parse(pageSource))

// Handler serves the page at / and its data at /status.json.
func Handler(read func() *Status) http.Handler {
	mux := http.NewServeMux()
	serve := func(pattern, contentType string, write func(*bytes.Buffer, *Status) error) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, _ *http.Request) {
			var body bytes.Buffer
			if err := write(&body, read()); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
			w.Header().Set("Content-Type", contentType)
			w.Header().Set("Cache-Control", "no-store")
			w.Header().Set("X-Content-Type-Options", "nosniff")
			w.Header().Set("Content-Security-Policy",
				"default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'")
			_, _ = body.WriteTo(w) // the reader has gone
		})
	}
	serve("GET /{$}", "text/html; charset=utf-8", func(w *bytes.Buffer, s *Status) error {
		problems := s.Problems()
		return page.Execute(w, map[string]any{
			"Style": template.CSS(pageStyle), "Status": s, "Health": s.health(problems), "Problems": problems,
			"TotalsHeading": s.totalsHeading(), "Facts": s.facts(), "Map": s.drawing(), "Paths": s.pathTable(),
		})
	})
	serve("GET /status.json", "application/json",
		func(w *bytes.Buffer, s *Status) error { return json.NewEncoder(w).Encode(s) })
	return mux
}

const (
	mapWidth, mapHeight, mapMargin = 900, 440, 45
	// mostNames is the size of the largest map whose names fit beside its places.
	mostNames = 60
)

type drawing struct {
	Width, Height, Radius float64
	Named                 bool
	Dots                  []dot
	Lines                 []line
}

// dot is a place. Its Node is nil for an ordinary router.
type dot struct {
	Name string
	X, Y float64
	Node *Node
}

type line struct {
	A, B    dot
	DelayMS float64
}

func (s *Status) drawing() *drawing {
	if len(s.Places) == 0 {
		return nil
	}
	t := new(topology.Topology)
	for _, p := range s.Places {
		node := topology.Node{Name: p.Name}
		if p.Latitude != nil && p.Longitude != nil {
			node.Position = &topology.Position{Latitude: *p.Latitude, Longitude: *p.Longitude}
		}
		t.Nodes = append(t.Nodes, node)
	}
	for _, l := range s.Links {
		t.Links = append(t.Links, topology.Link{A: l.A, B: l.B})
	}
	nodes := map[string]*Node{}
	for i := range s.Nodes {
		nodes[s.Nodes[i].Name] = &s.Nodes[i]
	}
	d := &drawing{Width: mapWidth, Radius: 5, Named: len(s.Places) <= mostNames}
	if d.Named {
		d.Radius = 9
	}
	var points []netmap.Point
	points, d.Height = netmap.Layout(t, mapWidth, min(mapHeight, 2*mapMargin+50*float64(len(s.Places))), mapMargin)
	for i, p := range s.Places {
		d.Dots = append(d.Dots, dot{p.Name, points[i].X, points[i].Y, nodes[p.Name]})
	}
	for _, l := range s.Links {
		d.Lines = append(d.Lines, line{d.Dots[l.A], d.Dots[l.B], l.DelayMS})
	}
	return d
}
