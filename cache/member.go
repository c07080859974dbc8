package cache

import (
	"context"
	"errors"
	"path/filepath"

	"huecache/internal/address"
	core "huecache/internal/cache"
	"huecache/internal/cache/agent"
	"huecache/internal/cache/host"
	"huecache/internal/protocol/pki"
)

// member is the node as its agent sees it: an assignment also sets up the host.
type member struct {
	*core.Node
	link        agent.Config
	host        host.Setup
	inNamespace func(func() error) error
	peerPort    chan uint16 // gets that of the first network

	// A host that cannot be set up stops the node.
	abort       func()
	hostErr     error
	endKeeping  func() error
	intercepted bool // the last assignment has servers to intercept
}

func interfacesOf(c Config) []string {
	if c.Interface == "" {
		return c.Interfaces
	}
	return append([]string{c.Interface}, c.Interfaces...)
}

func newMember(c Config) (m *member, err error) {
	m = &member{
		link: agent.Config{
			Name: c.Name, Controllers: c.Controllers, Security: pki.Config{Cert: c.Cert, Insecure: c.Insecure},
			File: filepath.Join(c.Dir, "assignment"), Dial: c.Hooks.DialController, Logger: c.Logger,
			Direct: c.DirectZone != "", PeerListen: c.PeerListen,
		},
		host:        host.Setup{Interfaces: interfacesOf(c), Intercepts: c.InterceptListen != ""},
		inNamespace: c.Hooks.InNamespace, peerPort: make(chan uint16, 1),
	}
	if len(c.Controllers) > 0 {
		m.link, err = m.link.Checked()
	} else if c.Cert != "" || c.Insecure {
		err = errors.New("--cert and --insecure are for a node with a controller; give --controller")
	}
	if err != nil {
		return nil, err
	}
	return m, m.inNamespace(func() error { return m.host.Prepare(c.FastOpen) })
}

// start applies the configuration and the saved assignment. The agent is nil for a node that works alone.
func (m *member) start(abort func()) (*agent.Agent, error) {
	m.abort = abort
	ctx, cancel := context.WithCancel(context.Background())
	kept := make(chan error, 1)
	go func() { kept <- m.inNamespace(func() error { return m.host.Keep(ctx, m.link.Logger) }) }()
	m.endKeeping = func() error {
		cancel()
		return <-kept
	}
	m.follow()
	if len(m.link.Controllers) == 0 {
		return nil, nil
	}
	m.link.Titles = m.Titles()
	return agent.New(m.link, m)
}

// stop ends interception, and returns what has failed on the host.
func (m *member) stop() error {
	return errors.Join(m.hostErr, m.endKeeping(),
		m.inNamespace(func() error { return m.host.Accept(address.Site{}, address.AnyNode, nil) }))
}

func (m *member) Assign(a core.Assignment) error {
	err := m.Node.Assign(a)
	if err == nil {
		m.follow()
	}
	return err
}

func (m *member) Health() error { return m.inNamespace(m.host.Health) }

// follow brings the host and the peer listener in line with the node's network.
func (m *member) follow() {
	w := m.Network()
	if err := m.inNamespace(func() error { return m.host.Accept(w.Site, w.Node, w.Intercept) }); err != nil {
		m.hostErr = err
		m.abort()
	}
	if len(w.Intercept) > 0 && !m.intercepted && !m.host.Intercepts {
		m.link.Logger.Error("flows that are intercepted for this node will fail; " +
			"start it with --intercept-listen :80 and --interface")
	}
	m.intercepted = len(w.Intercept) > 0
	if w.Cooperates() {
		select {
		case m.peerPort <- w.PeerPort:
		default:
		}
	}
}
