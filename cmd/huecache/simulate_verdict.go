package main

import (
	"errors"

	"huecache/internal/simulator/sim"
	"huecache/internal/simulator/simconfig"
	"huecache/internal/simulator/verdict"
)

// simulation is the command's result.
type simulation struct {
	*sim.Outcome
	Verdict *verdict.Verdict `json:"verdict,omitempty"`
}

func (s *simulateFlags) simulate(e *env) (result simulation, err error) {
	meter := newMeter(e.stderr, "simulating")
	s.study.Progress = meter.set
	result.Outcome, err = s.study.Run(s.cmd.Context())
	meter.close()
	if err != nil || !s.study.Settings.Sampled {
		return result, err
	}
	meter = newMeter(e.stderr, "comparing with independent caches")
	defer meter.close()
	s.study.Progress = meter.set
	result.Verdict, err = verdict.Judge(s.cmd.Context(), &s.study, result.Outcome, s.price)
	return result, err
}

// checkSubject finds the strategy that the verdict and the configuration are for.
func (s *simulateFlags) checkSubject() error {
	var found bool
	s.subject, found = verdict.Subject(s.study.Strategies)
	switch {
	case !found && (s.config != "" || s.price.String() != ""):
		return errors.New("--write-config and --transit-price need a strategy that cooperates; add auto to --strategy")
	case !s.verdict && s.price.String() != "":
		return errors.New("--transit-price is for the verdict; leave out --verdict=false")
	case s.config != "":
		return simconfig.Check(s.subject)
	}
	return nil
}
