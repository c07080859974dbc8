package sim

import (
	"cmp"
	"slices"
)

// Result is what one run measured.
type Result struct {
	Figures
	// Links follow the network's, and Caches its nodes.
	Links  []LinkLoad  `json:"links"`
	Caches []CacheLoad `json:"caches"`
	// Timeline is the hit ratio in successive equal parts of the requests.
	Timeline []float64 `json:"timeline"`
	// Series is set under Settings.Sampled. In a mean of seeds it is the first's.
	Series *Series `json:"-"`
}

// LinkLoad is the traffic in each direction of a link.
type LinkLoad struct {
	A    string  `json:"a"`
	B    string  `json:"b"`
	AToB float64 `json:"a_to_b"`
	BToA float64 `json:"b_to_a"`
}

// CacheLoad is what a cache answered, misses included, and holds at the end.
type CacheLoad struct {
	Node     string  `json:"node"`
	Requests float64 `json:"requests"`
	Served   float64 `json:"served"`
	Stored   float64 `json:"stored"`
	// Color counts from 0, under a plan with colors.
	Color *int `json:"color,omitempty"`
}

type delayCount struct{ ms, requests float64 }

// summary turns flows into figures.
type summary struct {
	*run
	*Result
	delays            []delayCount
	hitBytes, stretch float64
	uncached          float64 // the traffic without caches
}

// traffic sums up the requests so far, but for their delays.
func (r *run) traffic() summary {
	s := summary{run: r, Result: &Result{Timeline: r.tally.timeline}}
	nodes := r.network.Nodes
	for _, link := range r.network.Links {
		s.Links = append(s.Links, LinkLoad{A: nodes[link.A].Name, B: nodes[link.B].Name})
	}
	for i := range nodes {
		objects, size := r.stored(i)
		s.Caches = append(s.Caches, CacheLoad{Node: nodes[i].Name, Stored: float64(size)})
		s.Copies += float64(objects)
	}
	r.tally.each(s.add)
	s.TransitTraffic += r.tally.exchangeFills
	s.hitBytes += r.tally.exchangeHitBytes
	s.finishTraffic()
	return s
}

func (r *run) result() *Result {
	s := r.traffic()
	s.finishDelays()
	if r.sampler != nil {
		s.Series = r.sampler.finish()
	}
	s.FillTraffic = r.tally.filled
	s.Relocations = float64(r.tally.relocations)
	s.DirectoryMessages = float64(r.tally.messages)
	s.DirectoryBytes = float64(r.tally.messageBytes)
	s.StoredTraffic = r.tally.stored
	s.SteeredHits = float64(r.tally.steeredHits)
	s.TitleChanges = float64(r.tally.titleChanges)
	s.MeanLookupMS = r.tally.lookupDelay / s.Requests
	for _, p := range r.planners {
		s.Plans += float64(p.plans)
		s.PlansOverLimit += float64(p.overLimit)
		if p.plan == nil {
			continue
		}
		for i, color := range p.plan.Colors {
			if color >= 0 && r.plannerOf[i] == p {
				s.Caches[i].Color = &color
			}
		}
	}
	return s.Result
}

func (s *summary) add(node, server int, f flow) {
	n := s.network
	hits := float64(f.hits)
	misses := float64(f.misses)
	bytes := f.hitBytes + f.missBytes
	s.Requests += hits + misses
	exchanged := float64(f.exchanged)
	s.OriginFetches += misses - exchanged
	s.RemoteHits += exchanged
	s.ExchangeHits += exchanged
	s.ExchangeTraffic += f.exchangedBytes
	s.Bytes += bytes
	s.hitBytes += f.hitBytes
	s.uncached += bytes * float64(n.Hops(node, s.egress[node])+1)
	s.Caches[server].Requests += hits + misses
	s.Caches[server].Served += bytes

	transit := f.missBytes
	if server == node {
		s.LocalHits += hits
		transit += f.copied
	} else {
		s.RemoteHits += hits
		s.carry(node, server, bytes+f.copied)
	}
	s.TransitTraffic += transit - f.exchangedBytes
	s.carry(server, s.egress[server], transit)

	if hits+misses > 0 {
		delay := n.Delay(node, server)
		egress := s.egress[node]
		missed := delay
		if s.exchange != nil && s.Exchange.Capacity > 0 {
			missed += s.Exchange.DelayMS
		}
		s.delays = append(s.delays, delayCount{delay, hits}, delayCount{missed, exchanged},
			delayCount{missed + s.OriginDelay, misses - exchanged})
		stretch := max(0, delay+n.Delay(server, egress)-n.Delay(node, egress))
		s.stretch += stretch * (hits + misses)
		s.MaxStretchMS = max(s.MaxStretchMS, stretch)
	}
}

// carry loads the links with the responses to one node's requests to another.
func (s *summary) carry(from, to int, bytes float64) {
	for hop := range s.network.Path(from, to) {
		if hop.To == s.network.Links[hop.Link].A {
			s.Links[hop.Link].AToB += bytes
		} else {
			s.Links[hop.Link].BToA += bytes
		}
	}
}

func (s *summary) finishTraffic() {
	for _, l := range s.Links {
		s.InternalTraffic += l.AToB + l.BToA
		s.MaxLinkLoad = max(s.MaxLinkLoad, l.AToB, l.BToA)
	}
	for _, c := range s.Caches {
		s.MaxCacheLoad = max(s.MaxCacheLoad, c.Served)
	}
	s.HitRatio = (s.LocalHits + s.RemoteHits) / s.Requests
	s.ByteHitRatio = s.hitBytes / s.Bytes
	s.NormalizedTraffic = (s.InternalTraffic + s.TransitTraffic) / s.uncached
}

func (s *summary) finishDelays() {
	slices.SortFunc(s.delays, func(a, b delayCount) int { return cmp.Compare(a.ms, b.ms) })
	below := 0.0
	for _, d := range s.delays {
		if below < 0.95*s.Requests {
			s.P95DelayMS = d.ms
		}
		if below < 0.99*s.Requests {
			s.P99DelayMS = d.ms
		}
		below += d.requests
		s.MeanDelayMS += d.ms * d.requests
	}
	s.MeanDelayMS /= s.Requests
	s.MeanStretchMS = s.stretch / s.Requests
}
