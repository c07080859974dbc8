// Package netmap places and colors a network's nodes for drawing, so that the simulator's
// reports and the controller's status page show it alike. Start with Layout.
package netmap

import "huecache/internal/inputs/topology"

// Point is a position in a drawing.
type Point struct{ X, Y float64 }

// Layout places a network's nodes in a box, and returns the height that it has used.
func Layout(t *topology.Topology, width, maxHeight, margin float64) (points []Point, height float64) {
	points = arrange(t)
	height = fit(points, width, maxHeight, margin)
	return points, height
}

// Paint gives the CSS color of a server color, or of a chart's series.
func Paint(color int) string { return palette[color%len(palette)] }

// palette starts with colors that color-blind readers tell apart, and has one
// for each of an address's colors.
var palette = []string{
	"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b",
	"#222222", "#b2b200", "#e31a1c", "#17becf", "#7f7f7f", "#f781bf", "#98df8a", "#1f2f6b",
}
