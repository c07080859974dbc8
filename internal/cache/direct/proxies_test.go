package direct

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"huecache/internal/address"
	"huecache/internal/daemon"
	"huecache/internal/testenv"
)

// proxyRig is a DNS server, and three proxies that listen on one port of loopback.
type proxyRig struct {
	t         *testing.T
	server    *DNS
	address   string
	listeners map[string]net.Listener
}

func newProxyRig(t *testing.T, near ...string) *proxyRig {
	r := &proxyRig{t: t, listeners: map[string]net.Listener{}}
	r.server = &DNS{Zone: zone, Site: address.DefaultSite, TTL: time.Hour}
	for _, proxy := range []string{"127.0.9.1", "127.0.9.2", "127.0.9.3"} {
		r.listen(proxy)
		r.server.Proxies.Addresses = append(r.server.Proxies.Addresses, netip.MustParseAddr(proxy))
	}
	for _, setting := range near {
		r.must(r.server.Proxies.AddNear(setting))
	}
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	r.must(err)
	tcp, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	r.address = udp.LocalAddr().String()
	go r.server.Serve(t.Context(), udp, tcp) //nolint:errcheck // a failure shows in the queries
	go r.server.Proxies.Check(t.Context(), slog.New(slog.DiscardHandler))
	return r
}

func (r *proxyRig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *proxyRig) listen(proxy string) {
	l, err := net.Listen("tcp", fmt.Sprintf("%s:%d", proxy, r.server.Proxies.Port))
	r.must(err)
	r.t.Cleanup(func() { l.Close() })
	r.listeners[proxy], r.server.Proxies.Port = l, l.Addr().(*net.TCPAddr).AddrPort().Port()
}

// ask returns the proxies for a title, and the scope of the answer if it was asked for a client subnet.
func (r *proxyRig) ask(title int, subnet string) (proxies []string, scope uint8) {
	query := new(dns.Msg).SetQuestion(fmt.Sprintf("00000000%012x.%s.", 1000+title, zone), dns.TypeA)
	if subnet != "" {
		prefix := netip.MustParsePrefix(subnet)
		option := &dns.EDNS0_SUBNET{
			Code: dns.EDNS0SUBNET, Family: 2, SourceNetmask: uint8(prefix.Bits()), Address: prefix.Addr().AsSlice(),
		}
		if prefix.Addr().Is4() {
			option.Family = 1
		}
		query.SetEdns0(udpSize, false).IsEdns0().Option = []dns.EDNS0{option}
	}
	reply, _, err := (&dns.Client{Timeout: time.Minute}).Exchange(query, r.address)
	r.must(err)
	for _, record := range reply.Answer {
		if record.Header().Ttl != proxyTTL {
			r.t.Errorf("%v outlasts a proxy's failure", record)
		}
		proxies = append(proxies, record.(*dns.A).A.String())
	}
	if subnet != "" {
		scope = reply.IsEdns0().Option[0].(*dns.EDNS0_SUBNET).SourceScope
	}
	return proxies, scope
}

func (r *proxyRig) await(subnet string, want ...string) {
	r.t.Helper()
	testenv.EventuallyNil(r.t, func() error {
		got, _ := r.ask(0, subnet)
		if !slices.Equal(slices.Sorted(slices.Values(got)), want) {
			return fmt.Errorf("for %q the answer is %v, want %v", subnet, got, want)
		}
		return nil
	})
}

func TestAProxyThatIsNotReadyIsLeftOut(t *testing.T) {
	t.Parallel()
	var drained atomic.Bool
	server := httptest.NewServer(daemon.Checks{Ready: func() error {
		if drained.Load() {
			return errors.New("drained")
		}
		return nil
	}}.Handler(nil))
	defer server.Close()
	proxy := netip.MustParseAddrPort(server.Listener.Addr().String())
	proxies := &Proxies{Addresses: []netip.Addr{proxy.Addr()}, Port: proxy.Port(), ReadyPort: proxy.Port()}
	go proxies.Check(t.Context(), slog.New(slog.DiscardHandler))
	for _, want := range []bool{true, false} {
		drained.Store(want)
		testenv.Eventually(t, "the check follows /readyz", func() bool { return proxies.isDown(proxy.Addr()) == want })
	}
}

func TestProxiesAreSpreadOverTitlesAndTheDeadAreLeftOut(t *testing.T) {
	t.Parallel()
	r, first := newProxyRig(t), map[string]int{}
	for title := range 300 {
		proxies, _ := r.ask(title, "")
		first[proxies[0]]++
	}
	for proxy := range r.listeners {
		if first[proxy] < 70 {
			t.Errorf("of 300 titles, these come first: %v", first)
		}
	}
	r.listeners["127.0.9.2"].Close()
	r.await("", "127.0.9.1", "127.0.9.3")
	r.listeners["127.0.9.1"].Close()
	r.listeners["127.0.9.3"].Close()
	r.await("", "127.0.9.1", "127.0.9.2", "127.0.9.3")
}

func TestAClientGetsTheNearestHealthyProxyByItsSubnetOrItsResolver(t *testing.T) {
	t.Parallel()
	r := newProxyRig(t, "198.51.0.0/16=127.0.9.1", "198.51.100.7/24=127.0.9.2, 127.0.9.3", "127.0.0.1/32=127.0.9.3",
		"2001:db8:100::/40=127.0.9.2")
	for subnet, want := range map[string]string{
		"198.51.100.0/24": "[127.0.9.2] 24", "198.51.7.0/24": "[127.0.9.1] 18", "2001:db8:1ff::/48": "[127.0.9.2] 40",
		"": "[127.0.9.3] 0", "0.0.0.0/0": "[127.0.9.3] 0",
	} {
		if got := fmt.Sprint(r.ask(0, subnet)); got != want {
			t.Errorf("for %q: got %s, want %s", subnet, got, want)
		}
	}
	r.await("203.0.113.0/24", "127.0.9.1", "127.0.9.2", "127.0.9.3")
	r.listeners["127.0.9.2"].Close()
	r.await("198.51.100.0/24", "127.0.9.3")
	r.listeners["127.0.9.3"].Close()
	r.await("198.51.100.0/24", "127.0.9.1")
}

func TestAWrongNearSettingIsNamed(t *testing.T) {
	for _, setting := range []string{"198.51.100.0/24", "198.51.100.0=192.0.2.1", "198.51.100.0/24=tokyo", "="} {
		if err := new(Proxies).AddNear(setting); err == nil || !strings.Contains(err.Error(), setting) {
			t.Errorf("%s: %v", setting, err)
		}
	}
}
