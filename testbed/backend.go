//go:build linux

package testbed

import (
	"context"
	"errors"
	"path/filepath"

	"github.com/cilium/ebpf"

	"huecache/controlplane"
	"huecache/internal/dataplane/xdp"
	"huecache/internal/lab"
	"huecache/internal/measure/rig"
	"huecache/loader"
)

// backend makes hosts, links and switches.
type backend interface {
	rig.Maker
	// Switch makes the host of the node with an index.
	Switch(name string, index int) (*lab.Host, error)
	// startSwitch is called once all links and kernel routes are there.
	startSwitch(context.Context, *node) (controlplane.Switch, error)
}

var backends = map[string]func(*network) (backend, error){
	"bmv2":  newBMv2Backend,
	"mixed": newMixedBackend,
	"xdp":   newXDPNetwork,
}

// newXDPNetwork needs Mininet only for its prompt.
func newXDPNetwork(n *network) (backend, error) {
	if n.Input == nil {
		return newXDPBackend(n)
	}
	return newMininetBackend(n, func(int) bool { return true })
}

// Small tables suffice, and many switches share the machine.
const (
	xdpFlows      = 1 << 16
	leastContents = 1 << 16
)

type xdpBackend struct {
	*lab.Lab
	n     *network
	bpffs string
	pass  *ebpf.Program
}

func newXDPBackend(n *network) (_ *xdpBackend, err error) {
	b := &xdpBackend{Lab: n.lab, n: n}
	b.bpffs, err = n.lab.BPFFS()
	if err != nil {
		return nil, err
	}
	b.pass, err = xdp.LoadPass()
	if err != nil {
		return nil, err
	}
	n.lab.Defer(func() { b.pass.Close() })
	return b, nil
}

func (b *xdpBackend) Switch(name string, _ int) (*lab.Host, error) { return b.Router(name) }

func (b *xdpBackend) startSwitch(_ context.Context, at *node) (controlplane.Switch, error) {
	s := &xdpSwitch{n: b.n, at: at, addr: "127.0.0.1:0", config: loader.Config{
		Mode: b.n.Mode, PinDir: filepath.Join(b.bpffs, at.hub.Host.Name), ContentEntries: leastContents,
		Flows:  xdpFlows,
		Logger: b.n.Logger.With("switch", at.name),
		// Scenarios leave pinned packets on the short path, so that they test it.
		CountStages: b.n.Scenario == "",
	}}
	if s.config.Mode == "" || s.config.Mode == string(xdp.Auto) {
		// Every veth gets a program at its far end, though perhaps not before this switch starts.
		s.config.Mode = string(xdp.Native)
	}
	if b.n.Trace != nil {
		s.config.ContentEntries = max(leastContents, len(b.n.Trace.Objects))
	}
	for _, port := range at.hub.Ports {
		s.config.Interfaces = append(s.config.Interfaces, port.Name)
		if err := b.letReceive(port.Peer); err != nil {
			return controlplane.Switch{}, err
		}
	}
	at.xdp = s
	err := s.start()
	return controlplane.Switch{Address: s.addr}, err
}

// letReceive gives the pass program to a port that has no XDP switch behind it.
func (b *xdpBackend) letReceive(port *lab.Port) error {
	for _, at := range b.n.nodes {
		if at.hub.Host == port.Host && b.n.runsXDP(at) {
			return nil
		}
	}
	return port.AttachXDP(b.pass)
}

// runsXDP asks the back end, which may mix kinds of switch.
func (n *network) runsXDP(at *node) bool {
	mixed, ok := n.backend.(interface{ runsXDP(index int) bool })
	return !ok || mixed.runsXDP(at.index)
}

// xdpSwitch is the agent of one XDP switch. Its pipeline outlives stop.
type xdpSwitch struct {
	n      *network
	at     *node
	config loader.Config
	addr   string
	mode   string
	stop   func()
}

func (s *xdpSwitch) start() error {
	var agent *loader.Switch
	if err := s.at.hub.Host.Do(func() (err error) {
		agent, err = loader.Open(s.config)
		return err
	}); err != nil {
		return err
	}
	listener, err := s.n.control.Listen("tcp", s.addr)
	if err != nil {
		agent.Close()
		return errors.Join(errors.New("serve P4Runtime"), err)
	}
	s.addr = listener.Addr().String()
	s.mode = agent.Mode()
	s.stop = s.n.background("switch "+s.at.name, func(ctx context.Context) error {
		defer agent.Close()
		return agent.Serve(ctx, rig.Crashing(ctx, listener))
	})
	return nil
}
