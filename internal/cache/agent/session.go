package agent

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"huecache/internal/directory"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
)

const (
	// silenceLimit is how long a controller may be silent before the next is tried.
	silenceLimit = 3 * time.Second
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
	unwatch := context.AfterFunc(running, func() {
		time.AfterFunc(a.linger(), func() { cancel(nil) })
	})
	defer unwatch()
	defer func() {
		if errors.Is(context.Cause(ctx), errSilent) {
			err = errSilent
		}
		cancel(nil)
	}()
	silence := time.AfterFunc(silenceLimit, func() { cancel(errSilent) })
	defer silence.Stop()

	stream, err := nodeapi.NewControllerClient(conn).Attach(ctx)
	if err != nil {
		return false, err
	}
	a.mu.Lock()
	last := a.encoded
	a.answers = nil // their numbers were another session's
	a.mu.Unlock()
	a.traffic, a.reported = trafficReporter{}, reported{}
	// Recv returns the reason for a Send that fails.
	first := a.report()
	first.Roster = nodeapi.RosterOf(last)
	first.Service = nodeapi.ServiceOf(last)
	_ = stream.Send(first)
	var encoded []byte
	purges := purgeWatch{news: make(chan struct{}, 1)}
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
			workers.Go(func() { a.sharePurges(ctx, nodeapi.NewControllerClient(conn), purges.news) })
			workers.Go(func() { a.shareTitles(ctx, nodeapi.NewControllerClient(conn)) })
			a.reported.short = d.Protocol >= nodeinfo.ShortReportProtocol
			heartbeat := time.Duration(max(d.HeartbeatMs, 1)) * time.Millisecond
			workers.Go(func() { a.keepReporting(ctx, running.Done(), stream, heartbeat) })
		}
		purges.note(d)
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
		silence.Reset(silenceLimit)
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
		return
	}
	if err := a.save(encoded); err != nil {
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
