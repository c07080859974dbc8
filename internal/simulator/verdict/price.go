package verdict

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

const (
	monthSeconds = 30 * 24 * 3600
	maxPrice     = 1e12
)

// Billing names the figure that transit is paid by.
type Billing string

// The billings.
const (
	ByP95    Billing = "p95"
	ByVolume Billing = "volume"
)

// Of returns the billed figure of a transit, in bits per second or in bytes.
func (b Billing) Of(t Transit) float64 {
	if b == ByP95 {
		return float64(t.P95)
	}
	return t.Bytes
}

// Saving returns the share of a base's billed figure that a transit saves.
func (b Billing) Saving(t, base Transit) float64 {
	if b.Of(base) == 0 {
		return 0
	}
	return (b.Of(base) - b.Of(t)) / b.Of(base)
}

// Change words that share, as in "12% less transit at the 95th percentile".
func (b Billing) Change(t, base Transit) string {
	text := Change(b.Saving(t, base)) + " transit"
	if b == ByP95 {
		text += " at the 95th percentile"
	}
	return text
}

// Price is that of transit, by the month's 95th percentile or by volume. It serves as
// a flag, and its zero value is no price.
type Price struct {
	// Currency is a symbol or a code, or empty.
	Currency string

	text            string
	perBPS, perByte float64
}

// pricePattern matches a currency before or after an amount, and what it pays for.
var pricePattern = regexp.MustCompile(
	`^([\pL\p{Sc}]{0,4}) *([\d.,]+) *([\pL\p{Sc}]{0,4}) *(?:(?:/| per ) *(\S+?))?(?:/month)?$`)

// Set reads a price such as "0.25", "$0.25/Mbps", "180 EUR/Gbit/s" or "€2/TB". Without
// a unit it is for a Mbit/s and a month, as transit is quoted.
func (p *Price) Set(text string) error {
	m := pricePattern.FindStringSubmatch(strings.TrimSpace(text))
	if m == nil || m[1] != "" && m[3] != "" {
		return errors.New("write it like 0.25, EUR0.25/Mbps or 2USD/TB")
	}
	amount, err := input.ParseNumber(m[2], '.', units.Scale{})
	if err != nil || amount > maxPrice {
		return fmt.Errorf("%q is no amount of money; write it like 0.25", m[2])
	}
	*p = Price{Currency: m[1] + m[3], text: text}
	size, bySize := units.Sizes.In(m[4])
	rate, byRate := units.Rates.In(m[4])
	switch {
	case m[4] == "" || m[4] == "month":
		p.perBPS = amount / 1e6
	case bySize && strings.HasSuffix(m[4], "B"):
		p.perByte = amount / size.Bare()
	case byRate && !bySize:
		p.perBPS = amount / rate.Bare()
	default:
		return fmt.Errorf("%q is neither a rate such as Mbps nor a size such as TB", m[4])
	}
	return nil
}

func (p *Price) String() string { return p.text }

// Type implements pflag.Value.
func (*Price) Type() string { return "price" }

// monthly returns the bill of 30 days, or nil without a price.
func (p *Price) monthly(p95, mean units.Rate) *float64 {
	if p.text == "" {
		return nil
	}
	return new(p.perBPS*float64(p95) + p.perByte*mean.BytesPerSecond()*monthSeconds)
}
