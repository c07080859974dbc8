// Package host sets up the network of a cache's host.
package host

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"

	"huecache/internal/address"
)

// Setup makes a host accept what its switch steers to it.
type Setup struct {
	// Interfaces lead to the switch. Without one the host is left alone.
	Interfaces []string
	// Intercepts says that a listener takes intercepted flows.
	Intercepts bool

	mu      sync.Mutex
	site    address.Site
	node    address.Node
	servers []netip.Prefix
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
	return err
}

func (s *Setup) serveSite(site address.Site) (err error) {
	for _, name := range s.Interfaces {
		err = errors.Join(err, serveSite(site, name))
	}
	return err
}

func (s *Setup) intercept(before, after []netip.Prefix) (err error) {
	for _, name := range s.Interfaces {
		err = errors.Join(err, intercept(name, before, after))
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
	return err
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
		if link, err := net.InterfaceByName(name); err == nil && link.Flags&net.FlagRunning != 0 {
			return nil
		}
	}
	return fmt.Errorf("its link to the switch, %s, is down", strings.Join(s.Interfaces, " and "))
}
