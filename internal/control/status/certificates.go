package status

import (
	"fmt"
	"slices"
	"time"

	"huecache/internal/inputs/input"
	"huecache/internal/protocol/pki"
)

// RenewWithin is the time before a certificate's expiry from which operators are told to renew it.
const RenewWithin = 30 * 24 * time.Hour

// Certificates are those that a controller knows: its own, its authority's, and
// the ones that its switches and caches have shown it.
type Certificates []pki.Expiry

// Before returns the names of those that expire before a time.
func (c Certificates) Before(limit time.Time) (names []string) {
	for _, expiry := range c {
		if expiry.Time.Before(limit) {
			names = append(names, expiry.Name)
		}
	}
	return names
}

// First returns the one that expires first. There must be one.
func (c Certificates) First() pki.Expiry {
	return slices.MinFunc(c, func(a, b pki.Expiry) int { return a.Time.Compare(b.Time) })
}

// DescribeExpiry says when a certificate expires, as in "expires in 12 days, on 2027-01-06".
func DescribeExpiry(expires, now time.Time) string {
	const day = 24 * time.Hour
	left, date := expires.Sub(now), expires.UTC().Format(time.DateOnly)
	switch {
	case left <= 0:
		return "expired on " + date
	case left < day:
		return "expires within a day, on " + date
	}
	return fmt.Sprintf("expires in %s, on %s", input.Count(int(left/day), "day"), date)
}

// facts has one if the network has certificates.
func (c Certificates) facts(now time.Time) []fact {
	if len(c) == 0 {
		return nil
	}
	first := c.First()
	f := fact{Name: "Certificates", Value: "valid", Detail: first.Name + " " + DescribeExpiry(first.Time, now)}
	if due := len(c.Before(now.Add(RenewWithin))); due > 0 {
		f.Value = fmt.Sprintf("renew %d of %d", due, len(c))
	} else {
		f.Detail += ", and no other before"
	}
	return []fact{f}
}

// problems leaves out those that are about to expire, since they still work.
func (c Certificates) problems(now time.Time) []string {
	expired := c.Before(now)
	if len(expired) == 0 {
		return nil
	}
	return []string{"Expired certificates: " + list(expired) + "; renew them"}
}
