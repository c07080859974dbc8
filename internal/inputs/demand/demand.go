// Package demand holds the number of requests for each content at each node, which
// is what a plan is made from. Start reading at Table in demand.go. csv.go reads a
// table from a user's file, and package trace makes one from a log.
package demand

import (
	"cmp"
	"fmt"
	"math"
	"strings"
	"sync"

	"huecache/internal/address"
	"huecache/internal/inputs/rules"
	"huecache/solver"
)

// Table is the demand of one period.
type Table struct {
	// Contents whose origin delay is not known have NaN there until Problem.
	Contents []solver.Content
	Rows     []solver.Demand
	// Period is in seconds, and 0 where it is not known.
	Period float64
	// InBytes is set where sizes are known to be bytes, and not a unit of the file's own.
	InBytes bool
	// Account says how the file was understood, and Warnings what was assumed.
	Account  string
	Warnings []string
}

// TotalSize is the room that one copy of everything takes.
func (t *Table) TotalSize() (total float64) {
	for _, c := range t.Contents {
		total += c.Size
	}
	return total
}

// Problem joins the table to a network, and shares its slices. It calls
// missDelay once if a content has no origin delay.
func (t *Table) Problem(network *solver.Network, missDelay func() float64) *solver.Problem {
	missDelay = sync.OnceValue(missDelay)
	for i := range t.Contents {
		if c := &t.Contents[i]; math.IsNaN(c.OriginDelay) {
			c.OriginDelay = missDelay()
		}
	}
	return &solver.Problem{Network: network, Contents: t.Contents, Demand: t.Rows, Period: t.Period}
}

// Naming gives contents in files the identity that they have in live caches.
// The zero value applies the default rules.
type Naming struct {
	// Stored, if set, is the caches' rules file.
	Stored *rules.Set

	namer address.Namer
	base  string
}

// NewNaming applies key rules, after putting baseURL, if any, before bare paths.
func NewNaming(keys address.Rules, baseURL string) (Naming, error) {
	namer, err := address.NewNamer(keys)
	if err != nil {
		return Naming{}, err
	}
	if _, err := address.Normalize(baseURL); baseURL != "" &&
		(err != nil || baseURL[0] == '/' || strings.ContainsAny(baseURL, "?#")) {
		return Naming{}, fmt.Errorf(
			"base URL %q needs a scheme and a host, and no query; write it like https://www.example.net", baseURL)
	}
	return Naming{namer: *namer, base: strings.TrimSuffix(baseURL, "/")}, nil
}

// Scheme returns the scheme of a logged host that has none: the base URL's, or http.
func (n *Naming) Scheme() string {
	scheme, _, _ := strings.Cut(cmp.Or(n.base, "http"), "://")
	return scheme
}

// URL returns the URL that an object is stored under. What is neither a path nor a URL
// is an opaque ID, and stays as it is.
func (n *Naming) URL(object string) (string, error) {
	switch {
	case strings.HasPrefix(object, "/"):
		object = n.base + object
	case !strings.Contains(object, "://"):
		return object, nil
	}
	url, err := address.Canonical(object)
	if err == nil {
		url, _ = n.Stored.Key(address.WithoutTag(url))
	}
	return url, err
}

// Named is Content for a name in a table of demand. A name that is no valid URL is an opaque ID.
func (n *Naming) Named(name string) solver.Content {
	url, err := n.URL(name)
	if err != nil {
		url = name
	}
	return n.Content(url)
}

// Content returns the content, without size or origin delay, that holds the
// object at a result of URL.
func (n *Naming) Content(url string) solver.Content {
	name, err := n.namer.Name(url)
	if err != nil { // an opaque ID
		name = address.Name{Key: url, Hash: n.namer.Hash(url)}
	}
	if name.Key == url {
		name.Key = url // keeps one copy of the text in memory
	}
	return solver.Content{Name: name.Key, Hash: uint64(name.Hash), Class: uint8(name.Class), OriginDelay: math.NaN()}
}
