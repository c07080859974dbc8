package controlplane

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"huecache/internal/planning"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
)

const (
	// heartbeatEvery is how often an idle session shows the node that the controller lives.
	heartbeatEvery = 500 * time.Millisecond
	pieceBytes     = 256 << 10
)

// sent is the digest of a cache's assignment for a version of the view.
type sent struct{ version, digest uint64 }

// send passes directives on to a node, and a heartbeat when there is none.
func (l *leader) send(
	ctx context.Context, stream nodeapi.Controller_AttachServer, directives <-chan *nodeapi.Directive,
) error {
	d := new(nodeapi.Directive)
	for {
		d.Term, d.Protocol = l.store.Number, nodeinfo.Protocol
		d.HeartbeatMs = uint32(l.rollout.current().Health.Timeout.Milliseconds() / heartbeatsPerTimeout)
		d.PurgeChanges = l.purges.changes.Load()
		if err := stream.Send(d); err != nil {
			return err
		}
		next := time.Now().Truncate(heartbeatEvery).Add(heartbeatEvery) // so that all sessions wake together
		select {
		case <-ctx.Done():
			return nil
		case d = <-directives:
		case <-time.After(time.Until(next)):
			d = new(nodeapi.Directive)
		}
	}
}

// assign sends a node's assignment whenever it differs from the one it has: whole
// at first, and then as patches if the node takes them.
func (r *rollout) assign(ctx context.Context, first *nodeapi.Report, s *session) error {
	name, has := first.Node, first.Applied
	// Until there is a plan, one from before the state was lost is the better.
	initial := r.current().rulesFile.Current()
	inherited := has != 0 && hasRules(first, initial)
	var last []byte // what the node has, where that is known and it takes patches
	for {
		v := r.current()
		place, stays := v.place(name)
		rules := v.rulesFile.Current()
		service := v.serviceOf(name)
		var encoded []byte
		var err error
		stopped := r.compute(ctx, func() {
			var a nodeinfo.Assignment // for a node that leaves: the end of cooperation
			if stays {
				a = r.assignment(v, place)
				v.addAddresses(&a, s.to)
			}
			a.RulesFile, a.Service = rules.Packed(), service
			encoded, err = nodeapi.Encode(a)
		})
		if stopped != nil || err != nil {
			return errors.Join(stopped, err)
		}
		wanted := nodeapi.Digest(encoded)
		// Homes cannot wait for a plan, unless the cache keeps nothing without one.
		inherited = inherited && v.placement.Made.IsZero() && stays &&
			(!v.Homes || first.PlacedOnly || v.placedOnly()) && v.hasRoster(first.Roster) && !v.OffSite &&
			bytes.Equal(rules.Packed(), initial.Packed()) && bytes.Equal(nodeapi.EncodeService(service), first.Service)
		if inherited {
			wanted = has
		}
		s.sent.Store(&sent{v.version, wanted})
		if wanted != has {
			r.deliver(ctx, last, encoded, s.directives)
		}
		has = wanted
		if first.Patches && !inherited {
			last = encoded
		}
		if !stays {
			sleep(ctx, heartbeatEvery) // lets the last piece leave
			return errRemoved
		}
		select {
		case <-v.outdated:
		case <-ctx.Done():
			return nil
		}
	}
}

// deliver sends an assignment in pieces, as a patch to the last if that is shorter.
func (r *rollout) deliver(ctx context.Context, last, next []byte, directives chan<- *nodeapi.Directive) {
	patched := false
	if last != nil {
		if patch := nodeapi.Diff(last, next); len(patch) < len(next) {
			next, patched = patch, true
		}
	}
	left := len(next)
	r.assignmentBytes.Add(int64(left))
	for piece := range slices.Chunk(next, pieceBytes) {
		left -= len(piece)
		select {
		case directives <- &nodeapi.Directive{Piece: piece, Last: left == 0, Patch: patched}:
		case <-ctx.Done():
			return
		}
	}
}

func (r *rollout) assignment(v *view, place int) nodeinfo.Assignment {
	a := v.Assignment(place)
	a.Prefetch, a.Parent, a.PeerKey = v.placement.pushedTo(place), v.Exchange.Cache, r.peerKey
	policy, split := planning.Eviction(v.Plan.Strategy, v.Plan.Split)
	a.Policy, a.HybridSplit, a.PlacedOnly = string(policy), split, v.placedOnly()
	v.placement.fetchFromFormers(&a)
	a.Members, a.Encryption = v.roster()
	return a
}
