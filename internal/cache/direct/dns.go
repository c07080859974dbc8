package direct

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

const (
	// udpSize is the largest answer that passes any IPv6 path unfragmented.
	udpSize = 1232
	// proxyTTL bounds how long clients go on to a proxy that has failed, where there are others.
	proxyTTL = 20
)

// DNS is the zone's authoritative server. An answer follows from the question and
// from the proxies' health, so any number of servers agree without talking.
type DNS struct {
	Zone Zone
	Site address.Site
	// Proxies are for clients without IPv6.
	Proxies Proxies
	// NameServers are the zone's NS records; the default is ns.ZONE.
	NameServers []string
	TTL         time.Duration
	// Own are this server's addresses. They are given for a name server in the zone that has no record.
	Own []netip.Addr
	// Answered, if set, hears each answer's response code.
	Answered func(code string)

	// records are the fixed ones by owner. A name that only has names below it is
	// there too, with none.
	records atomic.Pointer[map[string][]dns.RR]
}

// Validate reports the first setting that is wrong.
func (d *DNS) Validate() error {
	if err := d.Proxies.validate(); err != nil {
		return err
	}
	for _, name := range d.NameServers {
		if !nodeinfo.IsDomain(canonical(name)) {
			return fmt.Errorf("name server %q is not a host name; write it like ns1.example.net", name)
		}
	}
	if d.TTL < 0 || d.TTL > 7*24*time.Hour {
		return fmt.Errorf("the TTL is %v; give a time from 0s to 168h", d.TTL)
	}
	return nil
}

func (d *DNS) apex() string { return string(d.Zone) + "." }

// ReadRecords replaces the fixed records by those of a zone file, such as a name
// server's address or a certificate authority's challenge. On an error nothing changes.
func (d *DNS) ReadRecords(r io.Reader, file string) error {
	parser := dns.NewZoneParser(r, d.apex(), file)
	parser.SetDefaultTTL(uint32(d.TTL.Seconds()))
	records := map[string][]dns.RR{}
	for record, ok := parser.Next(); ok; record, ok = parser.Next() {
		h := record.Header()
		owner := strings.ToLower(h.Name)
		if !dns.IsSubDomain(d.apex(), owner) || h.Rrtype == dns.TypeSOA || h.Rrtype == dns.TypeNS ||
			strings.HasPrefix(owner, "*.") {
			return fmt.Errorf("%s: cannot serve %q; keep to names in %s, without wildcards, SOA or NS", file, record,
				d.Zone)
		}
		records[owner] = append(records[owner], record)
		for owner != d.apex() {
			next, _ := dns.NextLabel(owner, 0)
			owner = owner[next:]
			if records[owner] == nil {
				records[owner] = []dns.RR{}
			}
		}
	}
	if parser.Err() == nil {
		d.records.Store(&records)
	}
	return parser.Err()
}

// Serve answers on both sockets until ctx ends, and closes them.
func (d *DNS) Serve(ctx context.Context, udp net.PacketConn, tcp net.Listener) error {
	group, ctx := errgroup.WithContext(ctx)
	// Closing the sockets, unlike Shutdown, also stops a server that is still starting.
	defer context.AfterFunc(ctx, func() {
		udp.Close()
		tcp.Close()
	})()
	for _, server := range []*dns.Server{{PacketConn: udp, Handler: d, UDPSize: udpSize}, {Listener: tcp, Handler: d}} {
		group.Go(func() error {
			if err := server.ActivateAndServe(); !errors.Is(err, net.ErrClosed) {
				return err
			}
			return nil
		})
	}
	return group.Wait()
}

// ServeDNS implements dns.Handler.
func (d *DNS) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	reply, limit := new(dns.Msg).SetReply(query), dns.MinMsgSize
	edns := query.IsEdns0()
	if edns != nil {
		reply.SetEdns0(udpSize, edns.Do())
		limit = min(udpSize, int(edns.UDPSize()))
	}
	switch {
	case edns != nil && edns.Version() != 0:
		reply.Rcode = dns.RcodeBadVers
	case query.Opcode != dns.OpcodeQuery:
		reply.Rcode = dns.RcodeNotImplemented
	case len(query.Question) != 1:
		reply.Rcode = dns.RcodeFormatError
	default:
		d.answer(reply, query.Question[0], d.client(w, query, reply))
	}
	if w.LocalAddr().Network() == "udp" {
		reply.Truncate(limit)
	}
	if d.Answered != nil {
		d.Answered(dns.RcodeToString[reply.Rcode])
	}
	_ = w.WriteMsg(reply) // a client that has gone asks again
}

// client returns the address by which a proxy is chosen: that of the query's client subnet
// (RFC 7871), or else the resolver's. It tells the resolver for whom the answer holds.
func (d *DNS) client(w dns.ResponseWriter, query, reply *dns.Msg) netip.Addr {
	resolver, _ := netip.ParseAddrPort(w.RemoteAddr().String()) // without one, no proxy is near
	client, edns := resolver.Addr().Unmap().WithZone(""), query.IsEdns0()
	if edns == nil {
		return client
	}
	for _, option := range edns.Option {
		subnet, ok := option.(*dns.EDNS0_SUBNET)
		if !ok {
			continue
		}
		echo := *subnet
		echo.SourceScope = 0
		if a, ok := netip.AddrFromSlice(subnet.Address); ok && subnet.SourceNetmask > 0 {
			client = a.Unmap()
			if query.Question[0].Qtype == dns.TypeA {
				echo.SourceScope = uint8(d.Proxies.scope(client))
			}
		}
		reply.IsEdns0().Option = []dns.EDNS0{&echo}
	}
	return client
}

func (d *DNS) answer(reply *dns.Msg, q dns.Question, client netip.Addr) {
	if q.Qclass != dns.ClassINET || !dns.IsSubDomain(d.apex(), q.Name) || q.Qtype == dns.TypeAXFR ||
		q.Qtype == dns.TypeIXFR {
		reply.Rcode = dns.RcodeRefused
		return
	}
	reply.Authoritative = true
	records, exists := d.lookup(q.Name, client)
	for _, record := range records {
		if kind := record.Header().Rrtype; kind == q.Qtype || kind == dns.TypeCNAME || q.Qtype == dns.TypeANY &&
			reply.Answer == nil {
			reply.Answer = append(reply.Answer, record)
			if server, ok := record.(*dns.NS); ok {
				reply.Extra = append(reply.Extra, d.glue(server.Ns)...)
			}
		}
	}
	if !exists {
		reply.Rcode = dns.RcodeNameError
	}
	if reply.Answer == nil {
		reply.Ns = []dns.RR{d.soa()}
	}
}

func (d *DNS) lookup(name string, client netip.Addr) (records []dns.RR, exists bool) {
	if content, _, ok := d.Zone.split(name, d.Site); ok {
		return append(d.addresses(name, []netip.Addr{content}), d.proxyRecords(name, client)...), true
	}
	var fixed []dns.RR
	if all := d.records.Load(); all != nil {
		fixed, exists = (*all)[strings.ToLower(name)]
	}
	for _, server := range d.nameServers() {
		exists = exists || dns.IsSubDomain(name, dns.Fqdn(server))
		if strings.EqualFold(name, dns.Fqdn(server)) && !slices.ContainsFunc(fixed, isAddress) {
			fixed = append(d.addresses(name, d.Own), fixed...)
		}
	}
	if !strings.EqualFold(name, d.apex()) {
		return fixed, exists
	}
	records = []dns.RR{d.soa()}
	for _, server := range d.nameServers() {
		records = append(records, &dns.NS{Hdr: d.header(name, dns.TypeNS), Ns: dns.Fqdn(server)})
	}
	return append(records, fixed...), true
}

func (d *DNS) proxyRecords(name string, client netip.Addr) []dns.RR {
	records := d.addresses(name, d.Proxies.choose(name, client))
	if len(d.Proxies.Addresses) > 1 {
		for _, record := range records {
			record.Header().Ttl = min(record.Header().Ttl, proxyTTL)
		}
	}
	return records
}

func (d *DNS) addresses(name string, addrs []netip.Addr) (records []dns.RR) {
	for _, a := range addrs {
		if a.Is4() {
			records = append(records, &dns.A{Hdr: d.header(name, dns.TypeA), A: a.AsSlice()})
		} else {
			records = append(records, &dns.AAAA{Hdr: d.header(name, dns.TypeAAAA), AAAA: a.AsSlice()})
		}
	}
	return records
}

func isAddress(r dns.RR) bool {
	return r.Header().Rrtype == dns.TypeA || r.Header().Rrtype == dns.TypeAAAA
}

// glue returns the addresses of a name server, if it is in the zone.
func (d *DNS) glue(server string) []dns.RR {
	if !dns.IsSubDomain(d.apex(), dns.Fqdn(server)) {
		return nil
	}
	records, _ := d.lookup(dns.Fqdn(server), netip.Addr{})
	return slices.DeleteFunc(slices.Clone(records), func(r dns.RR) bool { return !isAddress(r) })
}

func (d *DNS) header(name string, kind uint16) dns.RR_Header {
	return dns.RR_Header{Name: name, Rrtype: kind, Class: dns.ClassINET, Ttl: uint32(d.TTL.Seconds())}
}

func (d *DNS) nameServers() []string {
	if len(d.NameServers) == 0 {
		return []string{"ns." + d.apex()}
	}
	return d.NameServers
}

// soa has a serial that never changes: the zone is not transferred.
func (d *DNS) soa() dns.RR {
	h := d.header(d.apex(), dns.TypeSOA)
	return &dns.SOA{
		Hdr: h, Ns: dns.Fqdn(d.nameServers()[0]), Mbox: "hostmaster." + d.apex(),
		Serial: 1, Refresh: 86400, Retry: 7200, Expire: 3600000, Minttl: cmp.Or(min(h.Ttl, 300), 1),
	}
}
