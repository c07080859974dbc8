package sim

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"huecache/internal/inputs/workload"
	"huecache/internal/units"
)

// Sweep gives one parameter several values. The zero value sweeps nothing.
type Sweep struct {
	Parameter string   `json:"parameter"`
	Values    []string `json:"values"`
}

var parameters = map[string]func(s *Study, text string) error{
	"capacity": func(s *Study, text string) error { return s.Capacity.Set(text) },
	"colors": func(s *Study, text string) (err error) {
		s.Settings.Solver.Colors, err = strconv.Atoi(text)
		if err != nil || s.Settings.Solver.Colors < 1 {
			return errors.New("give a whole number from 1 to 16")
		}
		return nil
	},
	"rho": func(s *Study, text string) error {
		share, err := units.ParseSize(text)
		s.Settings.MaxTransit = new(share.Of(1))
		return err
	},
	"skew": setSkew,
	"origin-delay": func(s *Study, text string) error {
		ms, err := units.Delays.Parse(text)
		s.OriginDelay = &ms
		return err
	},
	"period": func(s *Study, text string) (err error) {
		s.Settings.Period, err = time.ParseDuration(text)
		if err != nil || s.Settings.Period <= 0 {
			return errors.New("give a time such as 90s or 10m")
		}
		return nil
	},
}

// aliases lets a sweep be named after its flag.
var aliases = map[string]string{
	"ρ": "rho", "max-transit": "rho", "origin-delay-ms": "origin-delay", "alpha": "skew", "replan-period": "period",
}

func setSkew(s *Study, text string) error {
	if s.Log != nil {
		return errors.New("a log has the skew that it has; sweep it with --workload")
	}
	skew, err := units.Scale{}.Parse(text)
	if err != nil {
		return err
	}
	if s.Workload.Shape == workload.Zipf {
		s.Workload.Alpha = skew
	} else {
		s.Workload.K = skew
	}
	return s.Workload.Validate()
}

// ParseSweep reads a sweep such as "capacity=1%,5%,10%".
func ParseSweep(text string) (Sweep, error) {
	name, values, _ := strings.Cut(text, "=")
	s := Sweep{Parameter: strings.ToLower(strings.TrimSpace(name))}
	if name, ok := aliases[s.Parameter]; ok {
		s.Parameter = name
	}
	if parameters[s.Parameter] == nil {
		return s, fmt.Errorf("%q cannot be swept; use one of %s",
			name, strings.Join(slices.Sorted(maps.Keys(parameters)), ", "))
	}
	for value := range strings.SplitSeq(values, ",") {
		value = strings.TrimSpace(value)
		if value != "" && !slices.Contains(s.Values, value) {
			s.Values = append(s.Values, value)
		}
	}
	if len(s.Values) == 0 {
		return s, fmt.Errorf("the sweep of %s has no values; write it like capacity=1%%,5%%,10%%", s.Parameter)
	}
	return s, nil
}
