package main

import (
	"errors"
	"strconv"

	"huecache/internal/units"
)

// milliseconds is a flag for a delay that is finite and not negative.
type milliseconds float64

func (m *milliseconds) Set(text string) error {
	value, err := units.Delays.Parse(text)
	*m = milliseconds(value)
	return err
}

func (m *milliseconds) String() string { return strconv.FormatFloat(float64(*m), 'g', -1, 64) }
func (*milliseconds) Type() string     { return "ms" }

// decimalMark is a flag for input.Options.Decimal.
type decimalMark byte

func (d *decimalMark) Set(text string) error {
	switch text {
	case "point", ".":
		*d = '.'
	case "comma", ",":
		*d = ','
	default:
		return errors.New("use point or comma")
	}
	return nil
}

func (d *decimalMark) String() string { return map[decimalMark]string{'.': "point", ',': "comma"}[*d] }
func (*decimalMark) Type() string     { return "mark" }

// timeUnit is a flag for logformat.Options.TimeUnit.
type timeUnit float64

var timeUnits = map[string]timeUnit{"d": 86_400, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}

func (u *timeUnit) Set(text string) error {
	*u = timeUnits[text]
	if *u == 0 {
		return errors.New("use d, s, ms, us or ns")
	}
	return nil
}

func (u *timeUnit) String() string {
	for name, unit := range timeUnits {
		if unit == *u {
			return name
		}
	}
	return ""
}

func (*timeUnit) Type() string { return "unit" }
