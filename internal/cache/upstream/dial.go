package upstream

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"slices"
	"time"

	"huecache/internal/cache/recent"
)

const (
	// headStart is how long one address is tried alone, before the next is tried beside it (RFC 8305 section 5).
	headStart = 250 * time.Millisecond
	// avoidFor is how long an address that has failed, or lost such a race, is tried last.
	avoidFor = 5 * time.Minute
)

// Dialer connects to whichever address of a name answers first. net.Dialer races only the two families, and
// gives each address within one its share of the whole timeout. Set the exported fields before the first use.
// It is safe for concurrent use.
type Dialer struct {
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	// Dial is given literal addresses only, and bounds its own time.
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)

	avoided recent.Map[struct{}] // by address and port
}

type attempt struct {
	index int
	conn  net.Conn
	err   error
}

// DialContext is as net.Dialer's.
func (d *Dialer) DialContext(ctx context.Context, network, addr string) (net.Conn, error) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return d.Dial(ctx, network, addr)
	}
	found, err := d.Resolve(ctx, host)
	if err == nil && len(found) == 0 {
		err = &net.DNSError{Err: "no address", Name: host, IsNotFound: true}
	}
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	return d.race(ctx, network, d.order(found, port))
}

// order alternates between the address families, and puts the avoided addresses last.
func (d *Dialer) order(found []netip.Addr, port string) []string {
	var first, second []netip.Addr
	for _, a := range found {
		if a.Unmap().Is4() == found[0].Unmap().Is4() {
			first = append(first, a.Unmap())
		} else {
			second = append(second, a.Unmap())
		}
	}
	var good, bad []string
	for i := range found {
		for _, family := range [][]netip.Addr{first, second} {
			if i >= len(family) {
				continue
			}
			addr := net.JoinHostPort(family[i].String(), port)
			if _, avoided := d.avoided.Since(addr, time.Now().Add(-avoidFor)); avoided {
				bad = append(bad, addr)
			} else {
				good = append(good, addr)
			}
		}
	}
	return slices.Concat(good, bad)
}

// race starts the next attempt whenever one fails or has had its head start.
func (d *Dialer) race(ctx context.Context, network string, addrs []string) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results, over := make(chan attempt), make(chan struct{})
	defer close(over)
	try := func(index int) {
		conn, err := d.Dial(ctx, network, addrs[index])
		select {
		case results <- attempt{index, conn, err}:
		case <-over:
			if err == nil {
				conn.Close()
			}
		}
	}
	var firstErr error
	for started, failed := 0, 0; failed < len(addrs); {
		var next <-chan time.Time
		if started < len(addrs) {
			go try(started)
			started++
			next = time.After(headStart)
		}
		select {
		case <-next:
		case result := <-results:
			if result.err == nil {
				d.remember(addrs, result.index)
				return result.conn, nil
			}
			firstErr = cmp.Or(firstErr, result.err)
			failed++
		}
	}
	return nil, firstErr
}

// remember notes that an address has beaten those that started before it.
func (d *Dialer) remember(addrs []string, winner int) {
	for _, loser := range addrs[:winner] {
		d.avoided.Put(loser, struct{}{}, time.Now())
	}
	d.avoided.Remove(addrs[winner])
}
