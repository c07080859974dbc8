package agent

import (
	"bytes"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
)

const (
	// batchBytes keeps a report far below gRPC's limit, and quick to send.
	batchBytes = 256 << 10
	// drainEvery is how long a flash crowd goes unreported at most, unless the node is busy.
	drainEvery = 500 * time.Millisecond
	// After it has reported the demand for many contents, a node waits pausePerContent for each, up to
	// longestDrainPause. Requests for one content then merge, and reporting takes a small share of its time.
	pausePerContent   = 100 * time.Microsecond
	longestDrainPause = time.Second
	// roundTripsEvery is how often a node reports its health if only the round trips have changed.
	roundTripsEvery = 10 * time.Second
)

// reported is what the controller has been told in this session, so that a heartbeat need not repeat it.
type reported struct {
	// short says that the controller takes reports which leave that out.
	short bool
	stats []byte
	// paths are those of the health without their round trips, and rest is the JSON of its other fields.
	paths    []nodeinfo.Path
	rest     []byte
	healthAt time.Time
}

func (last *reported) addStats(r *nodeapi.Report, stats nodeinfo.Stats) {
	encoded, _ := json.Marshal(stats) // integers cannot fail
	r.SameStats = last.short && bytes.Equal(encoded, last.stats)
	if !r.SameStats {
		r.Stats, last.stats = encoded, encoded
	}
}

func (last *reported) addHealth(r *nodeapi.Report, h nodeinfo.Health) {
	paths := slices.Clone(h.Paths)
	for i := range paths {
		paths[i].RoundTripMS = 0
	}
	others := h
	others.Paths = nil
	rest, _ := json.Marshal(others)
	r.SameHealth = last.short && time.Since(last.healthAt) < roundTripsEvery &&
		slices.Equal(paths, last.paths) && bytes.Equal(rest, last.rest)
	if !r.SameHealth {
		r.Health, _ = json.Marshal(h) // its numbers are finite
		last.paths, last.rest, last.healthAt = paths, rest, time.Now()
	}
}

func (a *Agent) keepReporting(
	ctx context.Context, stopped <-chan struct{}, stream nodeapi.Controller_AttachClient, heartbeat time.Duration,
) {
	tick := time.NewTicker(min(heartbeat, drainEvery))
	defer tick.Stop()
	var nextDrain time.Time
	for {
		if len(a.unsent) == 0 && time.Now().After(nextDrain) {
			for _, d := range a.node.DrainDemand() {
				a.unsent = append(a.unsent, &nodeapi.Demand{
					Key: text(d.Key), Url: text(d.URL), Hash: uint64(d.Hash), Size: d.Size, Requests: d.Requests,
					Viewer: uint32(d.Viewer), OriginDelayMs: d.OriginDelay,
				})
			}
			pause := time.Duration(len(a.unsent)) * pausePerContent
			nextDrain = time.Now().Add(min(pause, longestDrainPause))
		}
		r, n := a.report(), 0
		for size := 0; n < len(a.unsent) && size < batchBytes; n++ {
			size += proto.Size(a.unsent[n])
		}
		r.Demand = a.unsent[:n]
		if stream.Send(r) != nil {
			return
		}
		a.unsent = a.unsent[n:]
		if len(a.unsent) > 0 {
			continue
		}
		select {
		case <-ctx.Done():
			return
		case <-stopped: // the controller ends the session once it has read all
			_ = stream.Send(a.report())
			_ = stream.CloseSend()
			return
		case <-tick.C:
		case <-a.wake:
		}
	}
}

func (a *Agent) report() *nodeapi.Report {
	r := &nodeapi.Report{
		Node: a.Name, Protocol: nodeinfo.Protocol, PeerListen: a.PeerListen,
		Patches: true, Titles: a.Titles != nil, Direct: a.Direct,
	}
	if node, ok := a.node.(interface{ Speaks() bool }); ok {
		r.Directory = node.Speaks()
	}
	if node, ok := a.node.(interface{ PlacedOnly() bool }); ok {
		r.PlacedOnly = node.PlacedOnly()
	}
	a.reported.addStats(r, a.node.Stats())
	if node, ok := a.node.(interface{ Paths() nodeinfo.Health }); ok {
		a.reported.addHealth(r, node.Paths())
	}
	if node, ok := a.node.(interface{ Health() error }); ok {
		if err := node.Health(); err != nil {
			r.Fault = text(err.Error())
		}
	}
	a.mu.Lock()
	r.Applied, r.Refused, r.Leaving = a.applied, text(a.refused), a.leaving
	r.Answers, a.answers = a.answers, nil
	a.mu.Unlock()
	r.Started, r.Traffic = a.started.UnixNano(), a.traffic.next(a.node, r.Leaving)
	return r
}

// text makes a string fit for protobuf, where one bad byte fails the message.
func text(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
