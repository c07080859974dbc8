package solver

import "math"

// routing gives every row of demand a source, and tracks the channels' load.
type routing struct {
	*instance
	holders [][]int
	// source is a holder, or None for the origin, by row. usual is what the
	// switches choose without a detour.
	source, usual []int32
	load, limits  []float64
	utility       float64
}

// route sends each row to its cheapest source at the prices of another instance.
func (in *instance) route(priced *instance, holders [][]int) *routing {
	r := &routing{instance: in, holders: holders, limits: in.channelLimits()}
	r.source, r.usual, r.load = make([]int32, len(in.demand)), make([]int32, len(in.demand)),
		make([]float64, len(r.limits))
	router := &Router{in.routeCosts, &Plan{Holders: holders}}
	for row, d := range in.demand {
		k := int(d.Content)
		source, hit := router.Route(int(d.Node), k)
		t := priced.terms(k)
		least := t.cost[d.Node][source]
		if !hit {
			source, least = None, t.miss(d)
		}
		r.usual[row] = int32(source)
		if t.miss(d) < least {
			source, least = None, t.miss(d)
		}
		for _, j := range holders[k] {
			if t.cost[d.Node][j] < least {
				source, least = j, t.cost[d.Node][j]
			}
		}
		r.source[row] = int32(source)
		r.book(row, 1)
	}
	return r
}

// channels calls visit for each channel that a row's traffic takes from a source.
func (in *instance) channels(d Demand, source int, visit func(channel int)) {
	if source == None {
		visit(transitChannel)
		source = in.egress(int(d.Node), in.Contents[d.Content].Class)
	}
	for hop := range in.Network.Path(int(d.Node), source) {
		visit(linkChannel(hop.Link, in.Network.responseDirection(hop)))
	}
}

func (in *instance) traffic(d Demand) float64 { return d.Requests * in.size(int(d.Content)) }

// saving is the utility of serving a row from a source.
func (in *instance) saving(d Demand, source int) float64 {
	if source == None {
		return 0
	}
	t := in.terms(int(d.Content))
	return d.Requests * t.weight * (t.miss(d) - t.cost[d.Node][source])
}

// book adds a row to the totals, or takes it out for a sign of -1.
func (r *routing) book(row int, sign float64) {
	d, source := r.demand[row], int(r.source[row])
	traffic := sign * r.traffic(d)
	r.channels(d, source, func(c int) {
		// What rounding leaves behind would count against a limit of 0.
		r.load[c] += traffic
		if r.load[c] < -traffic*slack {
			r.load[c] = 0
		}
	})
	r.utility += sign * r.saving(d, source)
}

// hasRoom reports whether a row's channels from a source can take more traffic.
func (r *routing) hasRoom(d Demand, source int, more float64) bool {
	room := true
	r.channels(d, source, func(c int) { room = room && within(r.load[c]+more, r.limits[c]) })
	return room
}

// alternative returns a row's best source that has room, and its saving, which
// is -Inf if there is none.
func (r *routing) alternative(row int) (source int, saving float64) {
	d := r.demand[row]
	r.book(row, -1)
	defer r.book(row, 1)
	source, saving = None, math.Inf(-1)
	try := func(j int) {
		if s := r.saving(d, j); s > saving && r.hasRoom(d, j, r.traffic(d)) {
			source, saving = j, s
		}
	}
	try(int(r.usual[row]))
	for _, j := range r.holders[d.Content] {
		try(j)
	}
	try(None)
	return source, saving
}

func (r *routing) move(row, source int) {
	r.book(row, -1)
	r.source[row] = int32(source)
	r.book(row, 1)
}

// mend takes rows off overloaded channels, those that lose least first, and then
// undoes the detours for which there is no need. A price moves all the rows
// between two nodes at once, so it cannot do this.
func (r *routing) mend() {
	crowded := func(row int) bool { return !r.hasRoom(r.demand[row], int(r.source[row]), 0) }
	r.reroute(crowded)
	r.reroute(func(row int) bool { return r.source[row] != r.usual[row] })
}

// reroute moves the rows that are chosen, by falling gain per unit of traffic.
func (r *routing) reroute(chosen func(row int) bool) {
	var queue heap
	for row, d := range r.demand {
		if !chosen(row) {
			continue
		}
		if _, saving := r.alternative(row); !math.IsInf(saving, -1) {
			queue.push(ratio(saving-r.saving(d, int(r.source[row])), r.traffic(d)), row)
		}
	}
	for len(queue) > 0 {
		row := queue.pop().id
		if !chosen(row) {
			continue
		}
		if source, saving := r.alternative(row); !math.IsInf(saving, -1) {
			r.move(row, source)
		}
	}
}

// overflow is the traffic beyond the limits.
func (r *routing) overflow() (sum float64) {
	for c, load := range r.load {
		if !within(load, r.limits[c]) {
			sum += load - r.limits[c]
		}
	}
	return sum
}

// betterThan compares by overflow, and then by utility less the cost of moving.
func (r *routing) betterThan(other *routing, rate float64) bool {
	mine, theirs := r.overflow(), other.overflow()
	return mine < theirs ||
		mine == theirs && r.utility-r.moveFees(r.holders, rate) > other.utility-r.moveFees(other.holders, rate)
}

func (r *routing) plan() *Plan {
	plan := &Plan{Holders: r.holders}
	for row, d := range r.demand {
		if source := int(r.source[row]); source != int(r.usual[row]) {
			if source == None {
				source = int(d.Node)
			}
			if plan.Detours == nil {
				plan.Detours = map[Request]int{}
			}
			plan.Detours[Request{int(d.Node), int(d.Content)}] = source
		}
	}
	return plan
}
