package origin

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"huecache/internal/cache/upstream"
)

// fakeConn leads nowhere.
type fakeConn struct {
	net.Conn
	local string
}

func (c fakeConn) LocalAddr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(c.local))
}
func (c fakeConn) Close() error { return nil }

// fakeGuard opens no socket. A name is its addresses, joined by +.
func fakeGuard(dialled *[]string) *upstream.Dialer {
	guard := Guard{
		Dial: func(_ context.Context, _, addr string) (net.Conn, error) {
			*dialled = append(*dialled, addr)
			return fakeConn{local: "192.0.2.77:50000"}, nil
		},
		Own: func() ([]netip.Prefix, error) {
			return []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("2001:db8:1::/48")}, nil
		},
	}
	resolve := func(_ context.Context, host string) (addrs []netip.Addr, _ error) {
		for text := range strings.SplitSeq(strings.TrimSuffix(host, "+"), "+") {
			addrs = append(addrs, netip.MustParseAddr(text))
		}
		return addrs, nil
	}
	return &upstream.Dialer{Resolve: resolve, Dial: guard.DialContext}
}

func TestGuardDialsNothingOwnOrPrivate(t *testing.T) {
	for _, host := range []string{
		"127.0.0.1", "127.9.9.9", "0.0.0.0", "0.1.2.3", "10.0.0.1", "172.16.0.1", "192.168.0.1", "100.64.0.1",
		"169.254.1.1", "192.0.0.1", "198.18.0.1", "224.0.0.1", "240.0.0.1", "255.255.255.255",
		"::", "::1", "::10.0.0.1", "::ffff:10.0.0.1", "::ffff:127.0.0.1", "fd00::1", "fe80::1", "fec0::1", "ff02::1",
		"64:ff9b::10.0.0.1", "64:ff9b:1::1", "2002:a00:1::", "2001::1", "2001:db8:1::5%eth0",
		"192.0.2.1", "::ffff:192.0.2.1", "64:ff9b::192.0.2.1", "2001:db8:1::5",
	} {
		for _, name := range []string{host, host + "+"} {
			var dialled []string
			_, err := fakeGuard(&dialled).DialContext(t.Context(), "tcp", net.JoinHostPort(name, "80"))
			if !errors.Is(err, ErrForbidden) || dialled != nil {
				t.Errorf("%s: %v, after dialling %v", name, err, dialled)
			}
		}
	}
}

func TestGuardDialsTheAddressThatItHasJudged(t *testing.T) {
	for _, c := range []struct {
		addr    string
		dialled []string
		ok      bool
	}{
		{"192.0.2.2:443", []string{"192.0.2.2:443"}, true},
		{"[2001:db8::2]:8080", []string{"[2001:db8::2]:8080"}, true},
		{"[64:ff9b::c000:202]:80", []string{"[64:ff9b::c000:202]:80"}, true},
		{"10.0.0.1+192.0.2.2:80", []string{"192.0.2.2:80"}, true},
		{"192.0.2.2:25", nil, false},
		{"192.0.2.77:80", []string{"192.0.2.77:80"}, false}, // it is the host's by a local route
	} {
		var dialled []string
		_, err := fakeGuard(&dialled).DialContext(t.Context(), "tcp", c.addr)
		if (err == nil) != c.ok || !slices.Equal(dialled, c.dialled) {
			t.Errorf("%s: %v, after dialling %v", c.addr, err, dialled)
		}
	}
}
