//go:build linux

package bmv2

import (
	"context"
	"net/netip"

	"github.com/vishvananda/netlink"

	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/lab"
)

// Switch is one simple_switch_grpc, in a namespace of its own.
type Switch struct {
	Host *lab.Host
	// Address is the Unix socket of its P4Runtime server.
	Address string

	net   *Mininet
	ports map[uint16]*lab.Port
}

// Switch adds a switch. Its ports are numbered from 1 as they are connected.
func (m *Mininet) Switch(name string) (*Switch, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var made struct {
		PID     int
		Address string
	}
	word := m.freeName(name)
	if err := m.call(&made, "switch", word); err != nil {
		return nil, err
	}
	h, err := m.adopt(name, word, made.PID)
	if err != nil {
		return nil, err
	}
	m.switches[h] = &Switch{Host: h, Address: made.Address, net: m, ports: map[uint16]*lab.Port{}}
	return m.switches[h], nil
}

// Start starts the switch on the links that it has, with no pipeline. It turns
// the kernel's IPv6 off on them, and the kernel's routes go with it.
func (s *Switch) Start() error { return s.do("start") }

// Kill ends the switch as a crash would. It may be started again.
func (s *Switch) Kill() error { return s.do("kill") }

func (s *Switch) do(method string) error {
	s.net.mu.Lock()
	defer s.net.mu.Unlock()
	return s.net.call(nil, method, s.net.names[s.Host])
}

// KernelRoutes returns what lab.Port.Route has set up on the switch's host, as
// entries for its routes table. Call it before Start.
func (s *Switch) KernelRoutes() (map[netip.Prefix]steer.Route, error) {
	routes := map[netip.Prefix]steer.Route{}
	for number, port := range s.ports {
		list, err := s.Host.Netlink.RouteList(port.Link, netlink.FAMILY_V6)
		if err != nil {
			return nil, err
		}
		for _, r := range list {
			if r.Gw == nil {
				continue
			}
			to, _ := netip.AddrFromSlice(r.Dst.IP)
			bits, _ := r.Dst.Mask.Size()
			routes[netip.PrefixFrom(to, bits)] = steer.Route{Port: number, Source: steer.MAC(port.MAC),
				Destination: steer.MAC(port.Peer.MAC)}
		}
	}
	return routes, nil
}

// Route makes a router of a switch that has just started, and leaves it to the
// first controller that comes.
func (s *Switch) Route(ctx context.Context, routes map[netip.Prefix]steer.Route) error {
	client, err := p4rt.Dial(ctx, p4rt.Config{Address: s.Address, Election: p4rt.ElectionID{Low: 1}})
	if err != nil {
		return err
	}
	defer client.Close()
	if _, err := client.EnsurePipeline(ctx); err != nil {
		return err
	}
	var updates []steer.Update
	for e := range (&steer.Tables{Routes: routes}).Entries() {
		updates = append(updates, steer.Update{Op: steer.Insert, Entry: e})
	}
	return client.Write(ctx, updates)
}
