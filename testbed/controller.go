//go:build linux

package testbed

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"time"

	"huecache/controlplane"
	"huecache/internal/control/status"
	"huecache/internal/measure/rig"
	"huecache/internal/poll"
)

// patience bounds a wait for the control plane. It is long for a busy machine.
const patience = time.Minute

// await waits until a condition holds. what states the condition.
func await(ctx context.Context, what string, holds func() bool) error {
	return poll.Until(ctx, patience, poll.Condition(what, holds))
}

func (n *network) controllerConfig() controlplane.Config {
	c := controlplane.DefaultConfig()
	c.State = filepath.Join(n.lab.Dir, "controller.db")
	c.Site = site
	c.MTU = uint16(n.mtu)
	c.PeerPort = peerPort
	c.Plan.Strategy, c.Plan.Colors, c.Plan.Manual = n.Strategy, n.Colors, true
	for _, at := range n.nodes {
		c.Nodes = append(c.Nodes,
			controlplane.Node{Name: at.name, ID: at.id, Switch: at.p4, Egress: slices.Contains(n.egresses(), at)})
	}
	for _, l := range n.Topology.Links {
		c.Links = append(c.Links, controlplane.Link{A: n.nodes[l.A].name, B: n.nodes[l.B].name, DelayMS: l.DelayMS})
	}
	if n.setup.controller != nil {
		n.setup.controller(&c)
	}
	return c
}

// startController starts the controller, on the address and state that it had.
func (n *network) startController() error {
	listener, err := n.control.Listen("tcp", cmp.Or(n.controllerAddr, "127.0.0.1:0"))
	if err != nil {
		return err
	}
	n.controllerAddr = listener.Addr().String()
	options := controlplane.Options{
		Listener: listener, Dial: n.dialControl, Resolve: n.resolve, Logger: n.Logger.With("controller", "main"),
	}
	n.controller, err = controlplane.New(n.controllerConfig(), options)
	if err != nil {
		listener.Close()
		return err
	}
	n.stopController = n.background("controller", n.controller.Run)
	return nil
}

// cooperate starts the controller and the caches, and waits until all are linked.
func (n *network) cooperate(ctx context.Context) error {
	n.Progress("starting the controller", 0, 1)
	if err := n.startController(); err != nil {
		return err
	}
	if err := n.startCaches(); err != nil {
		return err
	}
	if err := n.settle(ctx); err != nil {
		return err
	}
	// A cache does without a peer until it has reached it. What stays broken shows in the run.
	_ = poll.Until(ctx, 5*time.Second, poll.Condition("the caches have reached each other", n.linked))
	return ctx.Err()
}

func (n *network) linked() bool {
	paths := n.controller.Status().Paths
	return len(paths) == len(n.nodes)*(len(n.nodes)-1) &&
		!slices.ContainsFunc(paths, func(p status.Path) bool { return p.Problem != "" || p.RoundTripMS == 0 })
}

// settle waits until every switch and live cache is on the latest plan.
func (n *network) settle(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return n.controller.Wait(ctx)
}

// place rolls out a placement of the caller's own.
func (n *network) place(ctx context.Context, holders map[rig.Object][]*node) error {
	names := map[string][]string{}
	for o, nodes := range holders {
		for _, at := range nodes {
			names[urlOf(o)] = append(names[urlOf(o)], at.name)
		}
	}
	if err := n.controller.Adopt(ctx, names); err != nil {
		return err
	}
	return n.settle(ctx)
}
