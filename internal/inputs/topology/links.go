package topology

import (
	"cmp"
	"math"
	"slices"

	"huecache/internal/inputs/input"
)

const (
	kmPerMS       = 200 // light in fibre
	earthRadiusKM = 6371
	// minDerivedMS keeps two sites in one city from counting as one place.
	minDerivedMS = 0.05
)

// mergeLinks leaves one link for each pair of nodes, with the least delay and
// the sum of the bandwidths. A link listed in both directions counts once.
func (d *draft) mergeLinks(defaultMS float64) ([]Link, error) {
	type merged struct {
		index   int
		assumed bool
		way     [2]Link // the sum of each direction's records
		records [2]int
	}
	var links []Link
	pairs := map[[2]int]*merged{}
	loops, parallel := 0, 0
	for _, record := range d.links {
		link, assumed, err := d.link(record, defaultMS)
		if err != nil {
			return nil, err
		}
		if link.A == link.B {
			loops++
			continue
		}
		way := 0
		if link.A > link.B {
			link.A, link.B = link.B, link.A
			if d.directed {
				way = 1
			}
		}
		m := pairs[[2]int{link.A, link.B}]
		if m == nil {
			m = &merged{index: len(links), assumed: assumed}
			pairs[[2]int{link.A, link.B}] = m
			links = append(links, link)
		}
		m.records[way]++
		if m.records[way] > 1 {
			parallel++
		}
		m.way[way].Bandwidth += link.Bandwidth
		kept := &links[m.index]
		kept.Bandwidth = max(m.way[0].Bandwidth, m.way[1].Bandwidth)
		if m.assumed && !assumed || m.assumed == assumed && link.DelayMS < kept.DelayMS {
			kept.DelayMS, m.assumed = link.DelayMS, assumed
		}
	}
	assumed := 0
	for _, m := range pairs {
		if m.assumed {
			assumed++
		}
	}
	d.warnLinks(loops, parallel, assumed, len(links), defaultMS)
	// Paths that tie go by the order of links, which differs between a map's formats.
	slices.SortFunc(links, func(a, b Link) int { return cmp.Or(a.A-b.A, a.B-b.B) })
	return links, nil
}

func (d *draft) warnLinks(loops, parallel, assumed, total int, defaultMS float64) {
	if loops > 0 {
		d.warnf("ignored %s from a node to itself", input.Count(loops, "link"))
	}
	if parallel > 0 {
		d.warnf("merged %s, keeping the least delay and adding bandwidths", input.Count(parallel, "parallel link"))
	}
	if assumed > 0 {
		d.warnf(
			"assumed %g ms for %d of %s, for want of a delay, a length or coordinates; --default-delay-ms changes that",
			defaultMS, assumed, input.Count(total, "link"))
	}
}

// link resolves a record's ends and settles its delay.
func (d *draft) link(record draftLink, defaultMS float64) (link Link, assumed bool, err error) {
	link.A, err = d.resolve(record.line, record.a)
	if err != nil {
		return link, false, err
	}
	link.B, err = d.resolve(record.line, record.b)
	if err != nil {
		return link, false, err
	}
	link.Bandwidth = record.bandwidth
	from, to := d.nodes[link.A].Position, d.nodes[link.B].Position
	switch {
	case record.delayMS != nil:
		link.DelayMS = *record.delayMS
	case record.km != nil:
		link.DelayMS = fibreDelay(*record.km)
	case from != nil && to != nil:
		link.DelayMS = fibreDelay(greatCircleKM(*from, *to))
	default:
		link.DelayMS, assumed = defaultMS, true
	}
	return link, assumed, nil
}

// fibreDelay rounds to a nanosecond, so that every machine gets the same plan
// whatever the last bit of its sine.
func fibreDelay(km float64) float64 { return max(minDerivedMS, math.Round(km/kmPerMS*1e6)/1e6) }

func greatCircleKM(p, q Position) float64 {
	const radian = math.Pi / 180
	north := math.Sin((q.Latitude - p.Latitude) * radian / 2)
	east := math.Sin((q.Longitude - p.Longitude) * radian / 2)
	h := north*north + math.Cos(p.Latitude*radian)*math.Cos(q.Latitude*radian)*east*east
	return 2 * earthRadiusKM * math.Asin(math.Sqrt(min(1, h)))
}
