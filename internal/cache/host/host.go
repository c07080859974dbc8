// Package host sets up the network of a cache's host, so that it accepts what its switch
// steers to it. Start with Setup in host.go.
package host

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"huecache/internal/address"
	"huecache/internal/cache/target"
	"huecache/internal/protocol/nodeinfo"
)

// Setup makes a host accept what its switch steers to it.
type Setup struct {
	// Interfaces lead to the switch. Without one the host is left alone.
	Interfaces []string
	// Intercepts says that a listener takes intercepted flows.
	Intercepts bool
	// InterceptAddr is that listener's address, once it is open.
	InterceptAddr net.Addr
	// Subscribers, if set, returns the clients whose flows may arrive; see Problem.
	Subscribers func() nodeinfo.PrefixSet

	mu      sync.Mutex
	site    address.Site
	node    address.Node
	servers []netip.Prefix
	problem atomic.Pointer[error]
}

// Prepare checks the settings, before anything listens.
func (s *Setup) Prepare(fastOpen bool) error {
	if len(s.Interfaces) == 0 {
		if s.Intercepts {
			return errors.New("--intercept-listen needs --interface, on which the flows arrive")
		}
		return nil
	}
	for _, name := range s.Interfaces {
		if _, err := net.InterfaceByName(name); err != nil {
			return fmt.Errorf("--interface %s: %w; 'ip link' lists them", name, err)
		}
	}
	if fastOpen {
		return sysctl("net/ipv4/tcp_fastopen", "3") // as client and as server
	}
	return nil
}

// Accept adds the site prefix, unless that is zero, and replaces the intercepted
// servers. With a node, the host's requests to the site get that node's source address.
func (s *Setup) Accept(site address.Site, node address.Node, servers []netip.Prefix) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.Interfaces) > 0 && site != (address.Site{}) && (site != s.site || node != s.node) {
		err = s.serveSite(site)
		if err == nil {
			s.site, s.node = site, node
			_ = s.setSource() // it depends on the link's state, so Keep tries again and reports
		}
	}
	if s.Intercepts {
		err = errors.Join(err, s.intercept(s.servers, servers))
		s.servers = servers
	}
	s.noteProblem(err)
	return err
}

// arrivals returns the interfaces on which steered packets arrive, and those of s.Interfaces on which none do.
//
// A switch on the same host hands the cache its packets through a veth. What it leaves to the kernel on
// the host's own interfaces is to be forwarded: accepting it there would swallow, say, HTTPS to a server
// whose port 80 is intercepted. The switch may start after the cache, so this is asked each time.
func (s *Setup) arrivals() (used, unused []string) {
	if _, err := net.InterfaceByName(localSwitchLink); err != nil {
		return s.Interfaces, nil
	}
	unused = slices.DeleteFunc(slices.Clone(s.Interfaces), func(name string) bool { return name == localSwitchLink })
	return []string{localSwitchLink}, unused
}

func (s *Setup) serveSite(site address.Site) (err error) {
	used, unused := s.arrivals()
	for _, name := range used {
		err = errors.Join(err, serveSite(site, name))
	}
	for _, name := range unused {
		err = errors.Join(err, intercept(name, []netip.Prefix{site.Prefix()}, nil))
	}
	return err
}

func (s *Setup) intercept(before, after []netip.Prefix) (err error) {
	used, unused := s.arrivals()
	for _, name := range used {
		err = errors.Join(err, intercept(name, before, after))
	}
	for _, name := range unused {
		err = errors.Join(err, intercept(name, slices.Concat(before, after), nil))
	}
	return err
}

func (s *Setup) setSource() error {
	if s.node == address.AnyNode {
		return nil
	}
	return sendFromPool(s.site, s.node, s.Interfaces...)
}

func (s *Setup) restore() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.site != (address.Site{}) {
		err = errors.Join(s.serveSite(s.site), s.setSource())
	}
	if s.Intercepts {
		err = errors.Join(err, s.intercept(nil, s.servers))
	}
	s.noteProblem(err)
	return err
}

// noteProblem takes the result of setting the host up. The caller holds mu.
func (s *Setup) noteProblem(err error) {
	if err != nil {
		err = fmt.Errorf("it cannot set up its host's routing: %w", err)
	} else if s.Subscribers != nil {
		err = s.checkInterception(s.Subscribers())
	}
	s.problem.Store(&err)
}

// checkInterception says why the flows of these subscribers would fail.
func (s *Setup) checkInterception(subscribers nodeinfo.PrefixSet) error {
	if len(subscribers) == 0 {
		return nil
	}
	if !s.Intercepts {
		return errors.New("its intercepted flows fail; start it with --intercept-listen :80 and --interface")
	}
	// A flow keeps its server's address and port, so the listener must have every address, and that port.
	addr, isTCP := s.InterceptAddr.(*net.TCPAddr)
	if isTCP && (addr.Port != target.InterceptedPort || !addr.IP.IsUnspecified()) {
		return fmt.Errorf("intercepted flows do not reach its listener at %s; give it --intercept-listen :80", addr)
	}
	used, _ := s.arrivals()
	return checkFlows(used, subscribers, nodeinfo.NewPrefixSet(s.servers...))
}

// Problem says why the host does not take what is steered to it, as of the last change to its network.
func (s *Setup) Problem() error {
	if problem := s.problem.Load(); problem != nil {
		return *problem
	}
	return nil
}

// Keep puts back what a network manager removes, until ctx ends.
func (s *Setup) Keep(ctx context.Context, log *slog.Logger) error {
	if len(s.Interfaces) == 0 {
		return nil
	}
	return keep(ctx, s.restore, func(err error) { log.Error("cannot restore the host's routing", "error", err) })
}

// Health fails while no interface has a carrier. The controller may be reached
// another way, and would then not notice a cut.
func (s *Setup) Health() error {
	if len(s.Interfaces) == 0 {
		return nil
	}
	for _, name := range s.Interfaces {
		link, err := net.InterfaceByName(name)
		if err == nil && link.Flags&net.FlagRunning != 0 {
			return nil
		}
	}
	return fmt.Errorf("its link to the switch, %s, is down", strings.Join(s.Interfaces, " and "))
}
