package solver

import (
	"context"
	"math"
	"slices"
)

// minimize is Shor's r-algorithm for a convex function with kinks. It returns the
// lowest point among a number of calls of f, which writes a subgradient.
//
// Plain subgradient steps zigzag here: a small difference between two prices
// moves many contents, and a common change of all moves few. This method shrinks
// the space along each zigzag.
func minimize(ctx context.Context, x []float64, calls int, f func(x, slope []float64) float64) []float64 {
	const dilation = 3
	n := len(x)
	basis := make([][]float64, n)
	for i := range basis {
		basis[i] = make([]float64, n)
		basis[i][i] = 1
	}
	slope, next, along, direction := make([]float64, n), make([]float64, n), make([]float64, n), make([]float64, n)
	// project sets along to a vector in the shrunken space, of length 1, and
	// direction to the same in the real one.
	project := func(v []float64) bool {
		clear(along)
		for i, row := range basis {
			for c, b := range row {
				along[c] += b * v[i]
			}
		}
		length := math.Sqrt(dot(along, along))
		for c := range along {
			along[c] /= length
		}
		for i, row := range basis {
			direction[i] = dot(row, along)
		}
		return length > 0 && !math.IsInf(length, 1)
	}
	best, least := slices.Clone(x), f(x, slope)
	for step := math.Sqrt(float64(n)) / 4; calls > 0 && ctx.Err() == nil && project(slope); slope, next = next, slope {
		moved := 0.0
		for steps := 1; calls > 0; steps++ {
			for i := range x {
				x[i] -= step * direction[i]
			}
			moved += step
			calls--
			value := f(x, next)
			if value < least {
				least = value
				copy(best, x)
			}
			if dot(direction, next) <= 0 {
				if steps == 1 {
					step *= 0.85
				}
				break
			}
			if steps%2 == 0 {
				step *= 1.5
			}
		}
		if moved*moved*dot(direction, direction) < 1e-10*dot(x, x) {
			break
		}
		for i := range slope {
			slope[i] -= next[i]
		}
		if project(slope) {
			for i, row := range basis {
				for c := range row {
					row[c] -= (1 - 1.0/dilation) * direction[i] * along[c]
				}
			}
		}
	}
	return best
}

func dot(a, b []float64) (sum float64) {
	for i, x := range a {
		sum += x * b[i]
	}
	return sum
}
