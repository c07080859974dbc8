package topology

import (
	"maps"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

// The names under which a file may state a unit apart from its numbers, as in delay_unit.
var (
	delayUnitNames     = unitNames("delay", "latency", "rtt")
	lengthUnitNames    = unitNames("distance", "dist", "length")
	bandwidthUnitNames = unitNames("bandwidth", "bw")
)

// unitNamesOf has the names that may give the unit of each quantity whose own name has none.
var unitNamesOf = func() map[string][]string {
	all := map[string][]string{}
	add := func(shared []string, quantities ...string) {
		for _, quantity := range quantities {
			all[quantity] = append(unitNames(quantity), shared...)
		}
	}
	add(delayUnitNames, "delay", "latency", "rtt")
	add(lengthUnitNames, "distance", "dist")
	add(lengthUnitNames, spanNames...)
	add(bandwidthUnitNames, "bandwidth")
	add(bandwidthUnitNames, speedNames...)
	return all
}()

func unitNames(quantities ...string) (names []string) {
	for _, quantity := range quantities {
		names = append(names, quantity+"_unit", quantity+"_units")
	}
	return names
}

// withUnits returns a link's attributes with a unit after each bare number, where the
// link states one, or else its graph.
func (a attributes) withUnits(graph attributes) attributes {
	a.values = maps.Clone(a.values)
	for quantity, names := range unitNamesOf {
		value := a.text(quantity)
		number, ownUnit := units.Split(value)
		if number == "" || ownUnit != "" {
			continue
		}
		unit := a.text(names...)
		if unit == "" {
			unit = graph.text(names...)
		}
		a.set(quantity, input.Trim(value+" "+unit))
	}
	return a
}

// listedLink is a link as a graph lists it. The graph's units may still follow.
type listedLink struct {
	from, to string
	attributes
}

func (d *draft) listLink(from, to string, a attributes) error {
	if len(d.listed) == maxLinks {
		return d.tooManyLinks(a.line)
	}
	d.listed = append(d.listed, listedLink{from, to, a})
	return nil
}

// addListedLinks adds the links, once all attributes of their graph are known.
func (d *draft) addListedLinks(graph attributes) error {
	for _, l := range d.listed {
		if err := d.addLinkFrom(l.from, l.to, l.withUnits(graph)); err != nil {
			return err
		}
	}
	d.listed = nil
	return nil
}
