package main

import (
	"errors"
	"time"

	"github.com/spf13/pflag"

	"huecache/controlplane"
	"huecache/internal/simulator/sim"
	"huecache/internal/units"
)

// simulatedExchange holds the flags that put an exchange point between the parts of a topology.
type simulatedExchange struct {
	sim.Exchange
	delay milliseconds
}

func (x *simulatedExchange) add(f *pflag.FlagSet) {
	member := controlplane.DefaultConfig().Exchange
	f.Var((*units.Bytes)(&x.Capacity), "exchange",
		"make each connected part an ISP at an exchange point of this `size`; 0 leaves only the ISPs' thresholds")
	f.Int64Var(&x.Point.Threshold, "exchange-threshold", 200,
		"`requests` of one ISP within one timer that earn it a push")
	f.DurationVar(&x.Point.Timer, "exchange-timer", 30*time.Minute, "time after which the exchange judges its counts")
	f.Var(&x.delay, "exchange-delay-ms", "delay from an egress to the exchange")
	f.Int64Var(&x.ISP.Threshold, "isp-threshold", member.Threshold,
		"`requests` within one timer that earn a content a place without the exchange")
	f.DurationVar(&x.ISP.Timer, "isp-timer", member.Timer, "time after which an ISP judges and shares its counts")
}

// parseExchange turns the verdict off, which is that of one ISP.
func (s *simulateFlags) parseExchange() error {
	changed := s.cmd.Flags().Changed
	if !changed("exchange") {
		for _, name := range []string{
			"exchange-threshold", "exchange-timer", "exchange-delay-ms", "isp-threshold", "isp-timer",
		} {
			if changed(name) {
				return errors.New("--" + name + " needs --exchange SIZE")
			}
		}
		return nil
	}
	if changed("verdict") && s.verdict || changed("transit-price") || changed("write-config") {
		return errors.New("--verdict, --transit-price and --write-config are for one ISP; leave out --exchange")
	}
	s.exchange.DelayMS = float64(s.exchange.delay)
	s.verdict = false
	s.study.Settings.Exchange = &s.exchange.Exchange
	return nil
}
