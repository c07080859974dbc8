// Package workload generates requests from a stated distribution, for simulations and
// the demo. The same specification and seed give the same requests.
//
// Start reading at Spec in spec.go. generator.go draws requests by popularity rank,
// and views.go draws the viewers of titles that appear and fade.
package workload

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"huecache/internal/units"
)

// Shape is the law that gives a content's popularity from its rank.
type Shape string

// The shapes.
const (
	Zipf  Shape = "zipf"  // in proportion to rank^-Alpha
	Gamma Shape = "gamma" // the gamma density of shape K and scale Theta, at the rank
	// Titles has no ranks: each content appears, draws viewers and fades. See Spec.Views.
	Titles Shape = "titles"
)

const (
	maxContents = 50_000_000
	maxUsers    = 50_000_000
	maxSegments = 5_000_000 // of all titles
	maxSize     = 1 << 40
	maxDuration = 100 * 365 * 24 * time.Hour
)

// Spec describes a workload. Start from Parse, which fills in the defaults.
type Spec struct {
	Shape    Shape
	Alpha    float64
	K, Theta float64
	Contents int

	Requests int
	Rate     float64 // requests a second, over all nodes

	// Size is the mean size. Sizes are log-normal, and Spread is the standard
	// deviation of their logarithm.
	Size   int64
	Spread float64

	// Drift is the number of times an hour that the average content trades its
	// rank with another.
	Drift float64
	// New contents take the top ranks once the share NewAt of the requests is over.
	New   int
	NewAt float64
	// Users are spread over the nodes at random, and each moves to another after
	// Stay on average. Without users, every node asks equally often.
	Users int
	Stay  time.Duration

	// Titles have so many Segments of Size each, and their viewers come within Span.
	Segments int
	Span     time.Duration
}

// Parse reads a specification such as "zipf:alpha=0.9,contents=1500,size=1MB".
func Parse(text string) (Spec, error) {
	shape, settings, _ := strings.Cut(text, ":")
	s := Spec{
		Shape: Shape(strings.ToLower(strings.TrimSpace(shape))), Alpha: 0.8, K: 0.475, Theta: 170.6067,
		Contents: 1000, Requests: 1_000_000, Rate: 100, Size: 1, NewAt: 0.5,
	}
	if s.Shape == Titles {
		s.Contents, s.Segments, s.Size, s.Span = 300, 12, int64(64*units.KiB), time.Minute
	}
	fields := s.fields()
	for setting := range strings.SplitSeq(settings, ",") {
		if strings.TrimSpace(setting) == "" {
			continue
		}
		name, value, _ := strings.Cut(setting, "=")
		name = strings.ToLower(strings.TrimSpace(name))
		field, ok := fields[name]
		if !ok && fields != nil {
			return s, fmt.Errorf("workload %s has no setting %q; it takes %s",
				s.Shape, name, strings.Join(slices.Sorted(maps.Keys(fields)), ", "))
		}
		if err := assign(field, strings.TrimSpace(value)); err != nil {
			return s, fmt.Errorf("workload setting %s: %w", name, err)
		}
	}
	return s, s.Validate()
}

// fields is nil for an unknown shape, which Validate reports.
func (s *Spec) fields() map[string]any {
	fields := map[string]any{
		"contents": &s.Contents, "requests": &s.Requests, "rate": &s.Rate, "size": &s.Size, "spread": &s.Spread,
		"drift": &s.Drift, "new": &s.New, "new-at": &s.NewAt, "users": &s.Users, "stay": &s.Stay,
	}
	switch s.Shape {
	case Zipf:
		fields["alpha"] = &s.Alpha
	case Gamma:
		fields["k"], fields["theta"] = &s.K, &s.Theta
	case Titles:
		return map[string]any{"contents": &s.Contents, "segments": &s.Segments, "size": &s.Size, "span": &s.Span}
	default:
		return nil
	}
	return fields
}

func assign(field any, text string) (err error) {
	number, numberErr := strconv.ParseFloat(text, 64)
	switch field := field.(type) {
	case *float64:
		if numberErr != nil || math.IsInf(number, 0) || math.IsNaN(number) {
			return fmt.Errorf("%q is not a number", text)
		}
		*field = number
	case *int:
		if numberErr != nil || number != math.Trunc(number) || math.Abs(number) > 1e15 {
			return fmt.Errorf("%q is not a whole number, such as 1000 or 1e6", text)
		}
		*field = int(number)
	case *int64:
		return (*units.Bytes)(field).Set(text)
	case *time.Duration:
		*field, err = time.ParseDuration(text)
		if err != nil {
			return fmt.Errorf("%q is not a time, such as 90s or 10m", text)
		}
	}
	return nil
}

// Validate reports the first setting that is out of range.
func (s Spec) Validate() error {
	if s.fields() == nil {
		return fmt.Errorf("unknown workload %q; write it like zipf:alpha=0.8,contents=1000, "+
			"gamma:k=0.475,theta=170.6 or titles:contents=300", s.Shape)
	}
	for _, rule := range []struct {
		holds bool
		text  string
	}{
		{s.Shape != Zipf || s.Alpha >= 0 && s.Alpha <= 100, "alpha must be from 0 to 100"},
		{s.Shape != Gamma || s.K > 0 && s.K <= 1e6 && s.Theta >= 1e-6,
			"k and theta must be positive, and k at most 1e6"},
		{s.Contents >= 1 && s.Contents <= maxContents, fmt.Sprintf("contents must be from 1 to %d", maxContents)},
		{s.Shape != Titles || s.Segments >= 1 && s.Segments <= maxSegments/max(s.Contents, 1),
			fmt.Sprintf("segments must be at least 1, and at most %d for all contents together", maxSegments)},
		{s.Shape != Titles || s.Span > 0 && s.Span <= maxDuration, "span must be positive, and at most 100 years"},
		{s.Requests >= 1, "requests must be at least 1"},
		{s.Rate > 0 && float64(s.Requests)/s.Rate <= maxDuration.Seconds(),
			"rate must be positive, and send the requests within 100 years"},
		{s.Size >= 1 && s.Size <= maxSize, "size must be from 1 byte to 1 TiB"},
		{s.Spread >= 0 && s.Spread <= 5, "spread must be from 0 to 5"},
		{s.Drift >= 0, "drift must not be negative"},
		{s.New >= 0 && s.New <= s.Contents, "new must be from 0 to the number of contents"},
		{s.NewAt >= 0 && s.NewAt <= 1, "new-at is a share of the run, from 0 to 1"},
		{s.Users >= 0 && s.Users <= maxUsers, fmt.Sprintf("users must be from 0 to %d", maxUsers)},
		{s.Stay == 0 || s.Stay > 0 && s.Users > 0, "stay must be positive, and needs users"},
		{s.swapsPerRequest() <= maxChanges && s.movesPerRequest() <= maxChanges,
			fmt.Sprintf("there are over %d changes of rank or place for each request; raise rate or stay, "+
				"or lower drift", maxChanges)},
	} {
		if !rule.holds {
			return fmt.Errorf("workload: %s", rule.text)
		}
	}
	return nil
}

// maxChanges bounds the work for one request.
const maxChanges = 1000

// A swap changes the ranks of two contents.
func (s Spec) swapsPerRequest() float64 {
	return s.Drift * float64(s.Contents) / 2 / time.Hour.Seconds() / s.Rate
}

func (s Spec) movesPerRequest() float64 {
	if s.Stay == 0 {
		return 0
	}
	return float64(s.Users) / s.Stay.Seconds() / s.Rate
}

// Steady reports whether the distribution stays as it starts.
func (s Spec) Steady() bool { return s.Drift == 0 && s.New == 0 && s.Stay == 0 }

// Duration is the time that the requests take.
func (s Spec) Duration() time.Duration { return s.timeOf(s.Requests) }

func (s Spec) timeOf(request int) time.Duration {
	return time.Duration(float64(request) * float64(time.Second) / s.Rate)
}

// Shares returns each rank's share of the requests. Until something changes,
// content k has rank k.
func (s Spec) Shares() []float64 {
	// Logarithms keep extreme settings from overflowing.
	shares := make([]float64, s.Contents)
	for i := range shares {
		rank := float64(i + 1)
		if s.Shape == Zipf {
			shares[i] = -s.Alpha * math.Log(rank)
		} else {
			shares[i] = (s.K-1)*math.Log(rank) - rank/s.Theta
		}
	}
	top, total := slices.Max(shares), 0.0
	for i := range shares {
		shares[i] = math.Exp(shares[i] - top)
		total += shares[i]
	}
	for i := range shares {
		shares[i] /= total
	}
	return shares
}
