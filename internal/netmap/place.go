package netmap

import (
	"math"
	"math/rand/v2"
	"slices"

	"huecache/internal/inputs/topology"
)

// arrange places the nodes: on a map if most have a position, and otherwise so
// that distances follow hop counts.
func arrange(t *topology.Topology) []Point {
	neighbors := make([][]int, len(t.Nodes))
	for _, l := range t.Links {
		neighbors[l.A], neighbors[l.B] = append(neighbors[l.A], l.B), append(neighbors[l.B], l.A)
	}
	var known []int
	for i, n := range t.Nodes {
		if n.Position != nil {
			known = append(known, i)
		}
	}
	if 4*len(known) >= 3*len(t.Nodes) {
		return project(t, known, neighbors)
	}
	return relax(neighbors)
}

// project puts a node without a position among its neighbours.
func project(t *topology.Topology, known []int, neighbors [][]int) []Point {
	latitude := 0.0
	for _, i := range known {
		latitude += t.Nodes[i].Position.Latitude / float64(len(known))
	}
	points := make([]Point, len(t.Nodes))
	center := Point{}
	for _, i := range known {
		p := t.Nodes[i].Position
		points[i] = Point{p.Longitude * math.Cos(latitude*math.Pi/180), -p.Latitude}
		center = Point{center.X + points[i].X/float64(len(known)), center.Y + points[i].Y/float64(len(known))}
	}
	for round := range 30 {
		for i, n := range t.Nodes {
			switch {
			case n.Position != nil:
			case round == 0 || len(neighbors[i]) == 0:
				points[i] = center
			default:
				points[i] = Point{}
				for _, j := range neighbors[i] {
					points[i].X += points[j].X / float64(len(neighbors[i]))
					points[i].Y += points[j].Y / float64(len(neighbors[i]))
				}
			}
		}
	}
	return points
}

// relax minimises stress by stochastic gradient descent: it moves one pair of
// nodes at a time towards their distance in hops, by a step that shrinks.
func relax(neighbors [][]int) []Point {
	const rounds, mostPairs = 30, 2_000_000
	n := len(neighbors)
	rng := rand.New(rand.NewPCG(1, 1))
	hops, longest := make([][]int16, n), 1.0
	points := make([]Point, n)
	for i := range points {
		points[i] = Point{rng.Float64(), rng.Float64()}
		hops[i] = hopsFrom(i, neighbors)
		longest = max(longest, float64(slices.Max(hops[i])))
	}
	pull := func(i, j int, step float64) {
		want := float64(hops[i][j])
		if want < 0 {
			want = longest/2 + 1
		}
		dx := points[i].X - points[j].X
		dy := points[i].Y - points[j].Y
		if have := math.Sqrt(dx*dx + dy*dy); have > 0 {
			move := min(1, step/(want*want)) * (have - want) / (2 * have)
			points[i], points[j] = Point{points[i].X - move*dx, points[i].Y - move*dy},
				Point{points[j].X + move*dx, points[j].Y + move*dy}
		}
	}
	for round := range rounds {
		step := longest * longest * math.Pow(0.05/(longest*longest), float64(round)/(rounds-1))
		for range min(n*n, mostPairs) {
			pull(rng.IntN(n), rng.IntN(n), step)
		}
	}
	return points
}

// hopsFrom gives -1 for the nodes of other parts.
func hopsFrom(root int, neighbors [][]int) []int16 {
	hops := slices.Repeat([]int16{-1}, len(neighbors))
	hops[root] = 0
	for queue := []int{root}; len(queue) > 0; queue = queue[1:] {
		for _, j := range neighbors[queue[0]] {
			if hops[j] < 0 {
				hops[j] = hops[queue[0]] + 1
				queue = append(queue, j)
			}
		}
	}
	return hops
}

// fit scales points into a box, keeping their shape, and returns the height used.
func fit(points []Point, width, maxHeight, margin float64) (height float64) {
	low, high := points[0], points[0]
	for _, p := range points {
		low = Point{min(low.X, p.X), min(low.Y, p.Y)}
		high = Point{max(high.X, p.X), max(high.Y, p.Y)}
	}
	spanX := max(high.X-low.X, 1e-9)
	spanY := max(high.Y-low.Y, 1e-9)
	scale := min((width-2*margin)/spanX, (maxHeight-2*margin)/spanY)
	for i, p := range points {
		points[i] = Point{(width-spanX*scale)/2 + (p.X-low.X)*scale, margin + (p.Y-low.Y)*scale}
	}
	return spanY*scale + 2*margin
}
