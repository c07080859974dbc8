package agent

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"huecache/internal/cache/nodeinfo"
	"huecache/internal/control/nodeapi"
	"huecache/internal/control/pki"
	"huecache/internal/directory"
)

const (
	// patience is how long a controller may be silent before the next is tried.
	patience = 3 * time.Second
	// batchBytes keeps a report far below gRPC's limit, and quick to send.
	batchBytes = 256 << 10
	// drainEvery bounds how long a flash crowd goes unreported.
	drainEvery = 500 * time.Millisecond
	// lastReport is how long a node that leaves waits for the controller to hear of it.
	lastReport = time.Second
)

var errSilent = errors.New("the controller does not answer")

// session returns why it ended, and whether the controller had accepted it.
func (a *Agent) session(running context.Context, address string) (attached bool, err error) {
	conn, err := nodeapi.Connect(address, pki.Controller, a.Security, a.Dial)
	if err != nil {
		return false, err
	}
	defer conn.Close()
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(running))
	defer context.AfterFunc(running, func() { time.AfterFunc(a.linger(), func() { cancel(nil) }) })()
	defer func() {
		if errors.Is(context.Cause(ctx), errSilent) {
			err = errSilent
		}
		cancel(nil)
	}()
	silence := time.AfterFunc(patience, func() { cancel(errSilent) })
	defer silence.Stop()

	stream, err := nodeapi.NewControllerClient(conn).Attach(ctx)
	if err != nil {
		return false, err
	}
	a.mu.Lock()
	last := a.encoded
	a.answers = nil // their numbers were another session's
	a.mu.Unlock()
	a.traffic = trafficReporter{}
	// Recv returns the reason for a Send that fails.
	first := a.report()
	first.Roster = nodeapi.RosterOf(last)
	first.Service = nodeapi.ServiceOf(last)
	_ = stream.Send(first)
	var encoded []byte
	for {
		d, err := stream.Recv()
		if err == nil {
			err = a.follow(d.Term)
		}
		if err != nil {
			return attached, err
		}
		silence.Stop()
		if !attached {
			attached = true
			a.Logger.Info("attached to the controller", "controller", address, "term", d.Term)
			workers.Go(func() { a.sharePurges(ctx, nodeapi.NewControllerClient(conn)) })
			workers.Go(func() { a.shareTitles(ctx, nodeapi.NewControllerClient(conn)) })
			heartbeat := time.Duration(max(d.HeartbeatMs, 1)) * time.Millisecond
			workers.Go(func() { a.keepReporting(ctx, running.Done(), stream, heartbeat) })
		}
		encoded = append(encoded, d.Piece...)
		if len(encoded) > nodeapi.MaxAssignment {
			return true, errors.New("the assignment is over 1 GiB")
		}
		if d.Last && d.Patch {
			// The next session starts with a whole assignment.
			encoded, err = nodeapi.Patch(last, encoded)
			if err != nil {
				return true, err
			}
		}
		if d.Last {
			a.take(encoded)
			last, encoded = encoded, nil
		}
		if d.Question.GetFetch() {
			workers.Go(func() { a.answer(ctx, d.Question) })
		} else if d.Question != nil {
			a.answer(ctx, d.Question)
		}
		silence.Reset(patience)
	}
}

// linger is how long a session may outlast Run's context. An idle node stops sooner than its report travels.
func (a *Agent) linger() time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.leaving {
		return lastReport
	}
	return 0
}

func (a *Agent) follow(term uint64) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if term < a.term {
		return fmt.Errorf("its term %d is over; this node has followed term %d", term, a.term)
	}
	a.term = term
	return nil
}

func (a *Agent) take(encoded []byte) {
	defer a.reportNow()
	if err := a.apply(encoded); err != nil {
		a.Logger.Error("refused an assignment", "error", err)
	} else if err := a.save(encoded); err != nil {
		a.Logger.Warn("could not save the assignment", "error", err)
	}
}

func (a *Agent) answer(ctx context.Context, q *nodeapi.Question) {
	var known nodeapi.Knowledge
	if home, ok := a.node.(interface {
		Explain(string) (directory.Explanation, bool)
	}); ok {
		if x, ok := home.Explain(q.Url); ok {
			known.Explanation = &x
		}
	}
	if node, ok := a.node.(interface {
		Treatment(string) nodeinfo.Treatment
	}); ok {
		known.Treatment = node.Treatment(q.Url)
	}
	if node, ok := a.node.(interface{ Holds(url string) bool }); ok && q.AsksStored {
		known.Stored = new(node.Holds(q.Url))
	}
	if q.Fetch {
		known.Fetched = a.fetch(ctx, q.Url)
	}
	answer := &nodeapi.Answer{Id: q.Id}
	answer.Json, _ = json.Marshal(known) // what cannot be written is not told
	a.mu.Lock()
	a.answers = append(a.answers, answer)
	a.mu.Unlock()
	a.reportNow()
}

func (a *Agent) keepReporting(
	ctx context.Context, stopped <-chan struct{}, stream nodeapi.Controller_AttachClient, heartbeat time.Duration,
) {
	tick := time.NewTicker(min(heartbeat, drainEvery))
	defer tick.Stop()
	for {
		if len(a.unsent) == 0 {
			for _, d := range a.node.DrainDemand() {
				a.unsent = append(a.unsent, &nodeapi.Demand{
					Key: text(d.Key), Url: text(d.URL), Hash: uint64(d.Hash), Size: d.Size, Requests: d.Requests,
					Viewer: uint32(d.Viewer), OriginDelayMs: d.OriginDelay,
				})
			}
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
			_, _ = stream.Send(a.report()), stream.CloseSend()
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
	r.Stats, _ = json.Marshal(a.node.Stats()) // integers cannot fail
	if node, ok := a.node.(interface{ Paths() nodeinfo.Health }); ok {
		r.Health, _ = json.Marshal(node.Paths()) // its numbers are finite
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
