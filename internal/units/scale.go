// Package units reads and prints sizes, bit rates and delays as people write them, such
// as 2GiB or 10Gbps. Its types serve as flags and as YAML or JSON values.
//
// Start reading at scale.go, which parses a number with a unit. size.go, rate.go and
// duration.go each cover one quantity.
package units

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"
)

// A Scale knows the units of one kind of quantity. The zero value allows bare
// numbers only.
type Scale struct {
	factors  map[string]float64 // by lower-case unit
	examples string
	bare     float64 // what a number without a unit counts, or 0 for the base unit
}

// The scales. Their base units are the byte, the bit per second, the millisecond
// and the kilometre.
var (
	Sizes  = Scale{factors: sizeFactors(), examples: "500MB, 2GiB or 4096"}
	Rates  = Scale{factors: rateFactors(), examples: "100Mbps or 10Gbps"}
	Delays = Scale{examples: "2.5 or 300us", factors: map[string]float64{
		"ns": 1e-6, "nanoseconds": 1e-6, "us": 1e-3, "µs": 1e-3, "μs": 1e-3, "usec": 1e-3, "microseconds": 1e-3,
		"ms": 1, "msec": 1, "milliseconds": 1, "s": 1e3, "sec": 1e3, "seconds": 1e3,
	}}
	Lengths = Scale{examples: "400, 400km or 250mi", factors: map[string]float64{
		"m": 1e-3, "metres": 1e-3, "meters": 1e-3, "km": 1, "mi": 1.609344, "miles": 1.609344,
	}}
)

const prefixes = "kmgtp"

func sizeFactors() map[string]float64 {
	factors := map[string]float64{"b": 1, "byte": 1, "bytes": 1}
	for i, p := range strings.Split(prefixes, "") {
		decimal, binary := math.Pow(1000, float64(i+1)), math.Pow(1024, float64(i+1))
		factors[p], factors[p+"b"] = decimal, decimal
		factors[p+"i"], factors[p+"ib"] = binary, binary
	}
	return factors
}

func rateFactors() map[string]float64 {
	factors := map[string]float64{}
	for i, p := range append([]string{""}, strings.Split(prefixes, "")...) {
		for _, unit := range []string{"", "bps", "bit", "bits", "bit/s", "bits/s", "b/s", "bit/sec", "b/sec"} {
			factors[p+unit] = math.Pow(1000, float64(i))
		}
	}
	// Ports are named by their speed, as in 10GbE and 100Mb.
	factors["gbe"], factors["ge"], factors["gige"] = 1e9, 1e9, 1e9
	factors["mb"], factors["gb"], factors["tb"] = 1e6, 1e9, 1e12
	return factors
}

// Parse reads a finite, non-negative number with an optional unit, and returns
// it in the base unit.
func (s Scale) Parse(text string) (float64, error) {
	number, unit := Split(text)
	value, err := strconv.ParseFloat(number, 64)
	factor, known := s.factor(unit)
	value *= factor
	switch {
	case err != nil || !known || strings.ContainsAny(number, "xX_") || math.IsInf(value, 0):
		if s.examples == "" {
			return 0, fmt.Errorf("%.40q is not a finite number; write it like 12 or 2.5", text)
		}
		return 0, fmt.Errorf("%.40q is not a finite number with a known unit; write it like %s", text, s.examples)
	case value < 0:
		return 0, fmt.Errorf("%.40q is negative; use 0 or more", text)
	}
	return math.Abs(value), nil // "-0" is 0
}

// In returns the scale with bare numbers in a unit, if it knows the unit.
func (s Scale) In(unit string) (Scale, bool) {
	factor, known := s.factor(unit)
	if !known || unit == "" {
		return s, false
	}
	return s.Times(factor), true
}

// Times returns the scale with bare numbers that count so many of the base unit.
func (s Scale) Times(factor float64) Scale {
	s.bare = factor
	return s
}

// HasUnits reports whether the scale knows any unit.
func (s Scale) HasUnits() bool { return len(s.factors) > 0 }

// Bare returns what a number without a unit counts, in the base unit.
func (s Scale) Bare() float64 { return cmp.Or(s.bare, 1) }

// Stated reports whether a quantity has a known unit: its own, or one from In.
func (s Scale) Stated(text string) bool {
	number, unit := Split(text)
	_, known := s.factor(unit)
	return number != "" && known && (unit != "" || s.bare != 0)
}

func (s Scale) factor(unit string) (float64, bool) {
	if unit == "" {
		return s.Bare(), true
	}
	// Units ignore case, except that MB/s is eight times Mb/s.
	for _, bytes := range []string{"B/s", "B/sec", "Bps"} {
		if prefix, ok := strings.CutSuffix(unit, bytes); ok {
			factor, known := s.factors[strings.ToLower(prefix)+"b/s"]
			return 8 * factor, known
		}
	}
	factor, known := s.factors[strings.ToLower(unit)]
	return factor, known
}

// Split cuts a quantity after its last digit.
func Split(text string) (number, unit string) {
	text = strings.TrimSpace(text)
	number = strings.TrimRightFunc(text, func(r rune) bool { return !unicode.IsDigit(r) && r != '.' })
	return number, strings.TrimSpace(text[len(number):])
}

// round3 prints a value to three significant digits under the largest decimal
// prefix that fits.
func round3(value float64, unit string) string {
	prefix := ""
	for _, p := range []string{"k", "M", "G", "T", "P"} {
		if math.Abs(value) < 999.5 {
			break
		}
		value, prefix = value/1000, p
	}
	return strconv.FormatFloat(value, 'g', 3, 64) + " " + prefix + unit
}
