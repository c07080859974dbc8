//go:build linux

package testbed

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"huecache/controlplane"
	"huecache/internal/inputs/input"
	"huecache/internal/lab"
	"huecache/internal/measure/bmv2"
)

// jumboMTU is the links' where all switches are BMv2, whose cost is by the packet.
const jumboMTU = 9000

func newBMv2Backend(n *network) (backend, error) {
	n.mtu = cmp.Or(n.mtu, jumboMTU)
	if err := bmv2.Check(); err != nil {
		return nil, err
	}
	return newMininetBackend(n, nil)
}

func newMixedBackend(n *network) (backend, error) {
	if err := bmv2.Check(); err != nil {
		return nil, err
	}
	return newMininetBackend(n, func(index int) bool { return index%2 == 0 })
}

// mininetBackend builds the network in Mininet.
type mininetBackend struct {
	*bmv2.Mininet
	n *network
	// xdp, if set, runs the switches that isXDP picks by node index.
	xdp      *xdpBackend
	isXDP    func(index int) bool
	switches map[int]*bmv2.Switch // by node index
}

func newMininetBackend(n *network, isXDP func(index int) bool) (*mininetBackend, error) {
	net, err := bmv2.NewMininet(n.lab, n.Input, cmp.Or[io.Writer](n.Output, os.Stderr))
	b := &mininetBackend{Mininet: net, n: n, isXDP: isXDP, switches: map[int]*bmv2.Switch{}}
	if err == nil && isXDP != nil {
		b.xdp, err = newXDPBackend(n)
	}
	return b, err
}

func (b *mininetBackend) runsXDP(index int) bool { return b.xdp != nil && b.isXDP(index) }

func (b *mininetBackend) Switch(name string, index int) (*lab.Host, error) {
	if b.runsXDP(index) {
		return b.Router(name)
	}
	s, err := b.Mininet.Switch(name)
	if err != nil {
		return nil, err
	}
	b.switches[index] = s
	return s.Host, nil
}

func (b *mininetBackend) startSwitch(ctx context.Context, at *node) (controlplane.Switch, error) {
	if b.runsXDP(at.index) {
		return b.xdp.startSwitch(ctx, at)
	}
	s := b.switches[at.index]
	config := controlplane.Switch{Address: s.Address}
	routes, err := s.KernelRoutes()
	if err != nil {
		return config, err
	}
	for prefix, r := range routes {
		config.Routes = append(config.Routes, controlplane.Route{
			Prefix: prefix, Port: r.Port, Source: r.Source.String(), Destination: r.Destination.String(),
		})
	}
	if err := s.Start(); err != nil {
		return config, err
	}
	// Caches that work alone have no controller, and still need a router.
	return config, s.Route(ctx, routes)
}

// prompt leaves the network up until the user has had enough.
func (b *mininetBackend) prompt(ctx context.Context, s *script) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	b.n.Progress("opening Mininet's prompt", 1, 1)
	first := b.n.nodes[0]
	last := b.n.nodes[len(b.n.nodes)-1]
	o := s.objects[s.requests[0].object]
	fmt.Fprintf(cmp.Or[io.Writer](b.n.Output, os.Stderr), `
The network is up. Node N is the switch sN and the cache cN; rN are routers and oN origins. Try:

  nodes
  c1 curl -gsI http://[::1]:%[2]d%[3]s
  c%[1]d curl -gsI http://[::1]:%[2]d%[3]s
  control %[4]s explain '%[5]s' --from %[6]s --controller %[7]s
  control %[4]s status --controller %[7]s
  control %[4]s table dump --switch %[8]s
  control %[4]s trace '%[5]s' --switch %[8]s
  exit

`, last.id, clientPort, o.Path, shellWord(program), urlOf(o), shellWord(first.name), b.n.controllerAddr,
		shellWord(first.p4.Address))
	return b.Prompt(ctx)
}

// shellWord quotes text for the shell of a Mininet host, on one line.
func shellWord(text string) string {
	return "'" + strings.ReplaceAll(input.Printable(text), "'", `'\''`) + "'"
}
