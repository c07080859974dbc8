package topology

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

// The names that files give to a link's properties, best first.
var (
	aNames         = []string{"a", "source", "from", "src", "node_a", "node1"}
	bNames         = []string{"b", "target", "to", "dst", "destination", "node_b", "node2"}
	delayNames     = []string{"delay_ms", "latency_ms", "delay", "latency"}
	lengthNames    = []string{"distance_km", "length_km", "dist", "distance", "km"}
	bandwidthNames = []string{"bandwidth", "bandwidth_bps", "link_speed_raw"}
	roundTripNames = []string{"rtt_ms", "rtt"}
	// These often hold a number in no unit at all, so they count only with one.
	speedNames = []string{"capacity", "link_capacity", "speed", "link_speed", "bw", "rate"}
	spanNames  = []string{"length", "fibre_length", "fiber_length"}
)

// attributes describe a node or a link in the formats that allow any: GML,
// GraphML, node-link JSON and YAML. Keys are as input.Key gives them.
type attributes struct {
	line             int
	values, defaults map[string]attribute
}

// attribute keeps the spelling of its name, in which MB/s differs from Mb/s.
type attribute struct{ name, value string }

func newAttributes(line int) attributes {
	return attributes{line: line, values: map[string]attribute{}}
}

func (a attributes) set(name, value string) {
	a.values[input.Key(name)] = attribute{name, input.Trim(value)}
}

func (a attributes) find(names ...string) (name, value string) {
	for _, name := range names {
		if value := cmp.Or(a.values[input.Key(name)].value, a.defaults[input.Key(name)].value); value != "" {
			return name, value
		}
	}
	return "", ""
}

func (a attributes) text(names ...string) string {
	_, value := a.find(names...)
	return value
}

func (a attributes) isTrue(name string) bool {
	value, _ := strconv.ParseBool(a.text(name))
	return value
}

// quantity finds the first of the names, or else one of them with a unit after it.
// The scale that it returns is in that unit.
func (a attributes) quantity(scale units.Scale, names []string) (attribute, units.Scale) {
	if name, value := a.find(names...); value != "" {
		return attribute{name, value}, scale
	}
	for _, list := range []map[string]attribute{a.values, a.defaults} {
		for _, key := range slices.Sorted(maps.Keys(list)) {
			for _, name := range names {
				if in, ok := input.HeadingUnit(list[key].name, name, scale); ok && list[key].value != "" {
					return list[key], in
				}
			}
		}
	}
	return attribute{}, scale
}

// number returns nil where none of the names is present.
func (a attributes) number(scale units.Scale, names ...string) (*float64, error) {
	found, scale := a.quantity(scale, names)
	if found.value == "" {
		return nil, nil
	}
	value, err := scale.Parse(found.value)
	if err != nil {
		return nil, fmt.Errorf("%s %w", input.Printable(found.name), err)
	}
	return &value, nil
}

// stated is number for a quantity that counts only with a unit.
func (a attributes) stated(scale units.Scale, names ...string) *float64 {
	found, scale := a.quantity(scale, names)
	if value, err := scale.Parse(found.value); err == nil && scale.Stated(found.value) {
		return &value
	}
	return nil
}

func (a attributes) position() (*Position, error) {
	lat, lon := a.text("latitude", "lat"), a.text("longitude", "lon", "lng", "long")
	if lat == "" || lon == "" {
		return nil, nil
	}
	north, errNorth := strconv.ParseFloat(strings.Replace(lat, ",", ".", 1), 64)
	east, errEast := strconv.ParseFloat(strings.Replace(lon, ",", ".", 1), 64)
	if errNorth != nil || errEast != nil || !onEarth(north, east) {
		return nil, fmt.Errorf("latitude %.20q and longitude %.20q are no place on Earth", lat, lon)
	}
	return &Position{Latitude: north, Longitude: east}, nil
}

// onEarth allows longitudes up to 360, as maps centred on the Pacific have.
func onEarth(latitude, longitude float64) bool {
	return math.Abs(latitude) <= 90 && math.Abs(longitude) <= 360
}

// addNodeFrom ignores a plain "capacity", which in others' files is a router's.
func (d *draft) addNodeFrom(id string, a attributes) error {
	return d.addNodeWith(id, a, "cache_capacity")
}

func (d *draft) addNodeWith(id string, a attributes, capacityName string) (err error) {
	n := draftNode{id: id, junction: a.isTrue("hyperedge")}
	n.Name = a.text("label", "name")
	n.Position, err = a.position()
	if err != nil && d.notDegrees == nil {
		d.notDegrees = d.file.Errorf(a.line, "%w", err)
	}
	if text := a.text(capacityName); text != "" {
		size, err := units.ParseSize(text)
		if err != nil {
			return d.file.Errorf(a.line, "%s %w", capacityName, err)
		}
		n.Capacity = &size
	}
	return d.addNode(a.line, n)
}

func (d *draft) addLinkFrom(from, to string, a attributes) error {
	delay, errDelay := a.number(units.Delays, delayNames...)
	km, errKM := a.number(units.Lengths, lengthNames...)
	bandwidth, errBandwidth := a.number(d.rates, bandwidthNames...)
	if err := cmp.Or(errDelay, errKM, errBandwidth); err != nil {
		return d.file.Errorf(a.line, "%w", err)
	}
	if rtt, _ := a.number(units.Delays, roundTripNames...); delay == nil && rtt != nil {
		delay = new(*rtt / 2)
	}
	l := draftLink{line: a.line, a: strings.TrimSpace(from), b: strings.TrimSpace(to), delayMS: delay}
	l.km = cmp.Or(km, a.stated(units.Lengths, spanNames...))
	if found, scale := a.quantity(d.rates, bandwidthNames); found.name == "bandwidth" && !scale.Stated(found.value) {
		d.largestBare = max(d.largestBare, *bandwidth)
	} else if found.name == "bandwidth_bps" || found.name == "link_speed_raw" {
		bandwidth, _ = a.number(units.Rates, found.name) // it was read above
	}
	bandwidth = cmp.Or(bandwidth, a.stated(d.rates, speedNames...))
	if bandwidth != nil {
		l.bandwidth = units.Rate(*bandwidth)
	} else if a.text(speedNames...) != "" {
		d.bareSpeeds = true
	}
	return d.addLink(l)
}
