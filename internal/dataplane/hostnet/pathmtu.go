//go:build linux

package hostnet

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

const (
	// leastMTU is what every IPv6 path carries.
	leastMTU  = 1280
	ip6Bytes  = 40
	echoBytes = 8
	// Each round tries probeSizes sizes, and so narrows the search by that factor.
	probeSizes = 16
	// probeTargets are asked at once, which keeps the answers within a socket's buffer.
	probeTargets = 4
	// probeTimeout is the longest round trip, and reordering how late an answer may
	// come after that of a later probe.
	probeTimeout = time.Second
	reordering   = 20 * time.Millisecond
)

// Prober measures path MTUs with ICMPv6 echoes. It trusts only answers, so it also
// finds a link that drops large packets without a word, as a bridge does.
type Prober struct {
	conn    *net.IPConn
	id      uint16
	round   uint16
	answers chan answer
}

type answer struct {
	from  netip.Addr
	round uint16
	size  int
}

// NewProber opens a raw socket, which needs CAP_NET_RAW. It calls tooBig, on another
// goroutine, for each Packet Too Big that the host gets about a tunnel.
func NewProber(tooBig func()) (*Prober, error) {
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		closed := c.Control(func(fd uintptr) {
			err = errors.Join(unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1),
				unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE),
				unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 4<<20))
		})
		return errors.Join(closed, err)
	}}
	conn, err := config.ListenPacket(context.Background(), "ip6:58", "::")
	if err != nil {
		return nil, fmt.Errorf("open an ICMPv6 socket, which needs CAP_NET_RAW: %w", err)
	}
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	filter.Accept(ipv6.ICMPTypeEchoReply)
	filter.Accept(ipv6.ICMPTypePacketTooBig)
	if err := ipv6.NewPacketConn(conn).SetICMPFilter(&filter); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	p := &Prober{conn: conn.(*net.IPConn), id: uint16(rand.Uint32()), answers: make(chan answer, 1024)}
	go p.receive(tooBig)
	return p, nil
}

// Close ends any measurement.
func (p *Prober) Close() { p.conn.Close() }

func (p *Prober) receive(tooBig func()) {
	defer close(p.answers)
	const quotedProtocol = echoBytes + 6
	for message := make([]byte, 1<<16); ; {
		n, from, err := p.conn.ReadFromIP(message)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil || n < echoBytes:
		case ipv6.ICMPType(message[0]) == ipv6.ICMPTypePacketTooBig:
			if next := message[quotedProtocol]; n > quotedProtocol &&
				(next == unix.IPPROTO_IPV6 || next == unix.IPPROTO_IPIP) {
				tooBig()
			}
		case binary.BigEndian.Uint16(message[4:]) == p.id:
			addr, _ := netip.AddrFromSlice(from.IP)
			select {
			case p.answers <- answer{addr, binary.BigEndian.Uint16(message[6:]), ip6Bytes + n}:
			default:
			}
		}
	}
}

// Measure returns the largest packet, up to most, that each target answers. A target
// that answers nothing is left out.
func (p *Prober) Measure(targets []netip.Addr, most int) map[netip.Addr]int {
	found := map[netip.Addr]int{}
	// Most paths carry all, and cost two probes.
	for some := range slices.Chunk(targets, probeTargets*probeSizes) {
		p.try(some, func(netip.Addr) []int { return []int{most} }, found)
	}
	short := slices.DeleteFunc(slices.Clone(targets),
		func(a netip.Addr) bool { return found[a] == 0 || found[a] >= most })
	for some := range slices.Chunk(short, probeTargets) {
		for span := most - leastMTU; span > 1; span = (span + probeSizes - 1) / probeSizes {
			step := (span + probeSizes - 1) / probeSizes
			p.try(some, func(a netip.Addr) (sizes []int) {
				// The full size goes again each time, in case it was merely lost.
				for size := found[a] + step; size < most && len(sizes) < probeSizes; size += step {
					sizes = append(sizes, size)
				}
				return append(sizes, most)
			}, found)
		}
	}
	return found
}

// try sends probes of the sizes, and raises found to those that are answered. A last
// probe that always fits shows when to stop waiting for the others.
func (p *Prober) try(targets []netip.Addr, sizes func(netip.Addr) []int, found map[netip.Addr]int) {
	p.round++
	waiting := map[netip.Addr]bool{}
	for _, target := range targets {
		for _, size := range sizes(target) {
			p.send(target, size)
		}
		if p.send(target, ip6Bytes+echoBytes) {
			waiting[target] = true
		}
	}
	if len(waiting) == 0 {
		return
	}
	for timeout := time.NewTimer(probeTimeout); ; {
		select {
		case <-timeout.C:
			return
		case a, open := <-p.answers:
			if !open {
				return
			}
			if a.round != p.round || !slices.Contains(targets, a.from) {
				continue
			}
			found[a.from] = max(found[a.from], a.size, leastMTU)
			if a.size == ip6Bytes+echoBytes && waiting[a.from] {
				delete(waiting, a.from)
				if len(waiting) == 0 {
					timeout.Reset(reordering)
				}
			}
		}
	}
}

func (p *Prober) send(to netip.Addr, size int) bool {
	message := make([]byte, size-ip6Bytes)
	message[0] = byte(ipv6.ICMPTypeEchoRequest)
	binary.BigEndian.PutUint16(message[4:], p.id)
	binary.BigEndian.PutUint16(message[6:], p.round)
	_, err := p.conn.WriteToIP(message, &net.IPAddr{IP: to.AsSlice()})
	return err == nil
}
