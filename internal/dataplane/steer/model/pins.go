package model

import (
	"net/netip"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

type flow struct {
	src, dst         netip.Addr
	srcPort, dstPort uint16
	proto            byte
}

// entropy is what tells an intercepted flow's tunnel from another's.
func (f flow) entropy() uint16 {
	const factor = 0x9e3779b1
	src := f.src.As16()
	return uint16((be.Uint32(src[12:])*factor + uint32(f.srcPort)) * factor >> 16)
}

type pinState int

const (
	open pinState = iota
	opening
	closed
)

type pin struct {
	node  address.Node
	state pinState
	// lasting pins, of UDP and of interception, outlive the idle time while there is room.
	lasting bool
	seen    time.Duration
}

func (p packet) hasPorts() bool { return p.next() == protoTCP || p.next() == protoUDP }

func (p packet) flow() flow {
	return flow{p.src(), p.dst(), be.Uint16(p.payload()), be.Uint16(p.payload()[2:]), p.next()}
}

// state is the state that the packet gives a new pin.
func (p packet) state() pinState {
	if p.next() != protoTCP {
		return open
	}
	const fin, syn, rst, ack = 1, 2, 4, 16
	switch flags := p.payload()[13]; {
	case flags&(fin|rst) != 0:
		return closed
	case flags&(syn|ack) == syn:
		return opening
	}
	return open
}

func (s *Switch) pinOf(f flow) (pin, bool) {
	found, ok := s.pins[f]
	if !ok || !found.lasting && s.now-found.seen > steer.IdleTime {
		return pin{}, false
	}
	return found, true
}

// follow returns the node of the pin that a TCP or UDP packet follows.
func (s *Switch) follow(p packet, lasting bool) (address.Node, bool) {
	old, _ := s.pinOf(p.flow())
	state := p.state()
	if !s.tables().Nodes[old.node] || state == opening && old.state != opening {
		return 0, false
	}
	if old.state == closed {
		state = closed
	}
	s.pins[p.flow()] = pin{old.node, state, lasting, s.now}
	return old.node, true
}

// quotedFlow returns the flow that an ICMPv6 error is about.
func (p packet) quotedFlow() (flow, bool) {
	if !p.isICMPError() || p.length() < ip6Len+icmpLen+ip6Len+4 {
		return flow{}, false
	}
	quoted := packet{p.payload()[icmpLen:], true}
	if !quoted.hasPorts() {
		return flow{}, false
	}
	reply := quoted.flow()
	return flow{reply.dst, reply.src, reply.dstPort, reply.srcPort, reply.proto}, true
}
