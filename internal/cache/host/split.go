package host

import (
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// Split shares a transparent listener between intercepted flows and the clients that connect to the host
// itself. isOwn is asked about the address to which each connection came. l is closed with the second of the two.
func Split(l net.Listener, isOwn func(netip.Addr) bool) (own, intercepted net.Listener) {
	s := &splitter{listener: l, isOwn: isOwn}
	s.own = &side{splitter: s, connections: make(chan accepted), closed: make(chan struct{})}
	s.intercepted = &side{splitter: s, connections: make(chan accepted), closed: make(chan struct{})}
	return s.own, s.intercepted
}

type splitter struct {
	listener         net.Listener
	isOwn            func(netip.Addr) bool
	own, intercepted *side
	start            sync.Once
	closedSides      atomic.Int32
}

type accepted struct {
	conn net.Conn
	err  error
}

// run holds one connection at most, so the others wait in the kernel's backlog while a side is at its limit.
func (s *splitter) run() {
	for s.closedSides.Load() < 2 {
		conn, err := s.listener.Accept()
		switch {
		case err != nil: // each side pauses, or gives up
			s.own.hand(nil, err)
			s.intercepted.hand(nil, err)
		case s.isOwn(localAddr(conn)):
			s.own.hand(conn, nil)
		default:
			s.intercepted.hand(conn, nil)
		}
	}
}

func localAddr(conn net.Conn) netip.Addr {
	local, _ := conn.LocalAddr().(*net.TCPAddr)
	return local.AddrPort().Addr().Unmap().WithZone("")
}

// side is one of the two listeners.
type side struct {
	splitter    *splitter
	connections chan accepted
	closed      chan struct{}
	closing     sync.Once
}

func (s *side) hand(conn net.Conn, err error) {
	select {
	case s.connections <- accepted{conn, err}:
	case <-s.closed:
		if conn != nil {
			conn.Close()
		}
	}
}

func (s *side) Accept() (net.Conn, error) {
	s.splitter.start.Do(func() { go s.splitter.run() })
	select {
	case a := <-s.connections:
		return a.conn, a.err
	case <-s.closed:
		return nil, net.ErrClosed
	}
}

func (s *side) Addr() net.Addr { return s.splitter.listener.Addr() }

func (s *side) Close() (err error) {
	s.closing.Do(func() {
		close(s.closed)
		if s.splitter.closedSides.Add(1) == 2 {
			err = s.splitter.listener.Close()
		}
	})
	return err
}

// addressesMaxAge is how long an address that is added to the host may go unnoticed.
const addressesMaxAge = time.Second

// OwnAddresses returns a function for Split that knows the addresses of the host's interfaces.
// inNamespace runs a step in the host's network namespace.
func OwnAddresses(inNamespace func(step func() error) error) func(netip.Addr) bool {
	var own map[netip.Addr]bool
	var read time.Time
	refresh := func() error {
		all, err := net.InterfaceAddrs()
		if err != nil {
			return err
		}
		own = make(map[netip.Addr]bool, len(all))
		for _, a := range all {
			prefix, _ := netip.ParsePrefix(a.String())
			own[prefix.Addr()] = true
		}
		return nil
	}
	return func(addr netip.Addr) bool {
		if time.Since(read) > addressesMaxAge {
			_ = inNamespace(refresh) // on an error, the last list stays
			read = time.Now()
		}
		return addr.IsLoopback() || own[addr]
	}
}
