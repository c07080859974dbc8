package direct

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"huecache/internal/address"
	"huecache/internal/testenv"
)

const zone Zone = "c.example.net"

func TestNameIsAsDocumented(t *testing.T) {
	content := address.DefaultSite.Addr(address.Content{Node: 0x123, Class: 4, Mask: 9, Hash: 0xaabbccddeeff})
	// printf https://origin.example | sha256sum
	if got, want := zone.Name(content, "https://origin.example"),
		"12340009aabbccddeeff-fe75d0ff.c.example.net"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestNamesSpellTheirAddress(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		content := address.DefaultSite.Addr(address.Content{
			Node:  address.Node(rapid.IntRange(0, 4095).Draw(t, "node")),
			Class: address.Class(rapid.IntRange(0, 15).Draw(t, "class")),
			Mask:  address.Mask(rapid.Uint16().Draw(t, "mask")), Hash: address.HashKey(rapid.String().Draw(t, "key")),
		})
		name := zone.Name(content, rapid.SampledFrom([]string{"", "http://a"}).Draw(t, "origin"))
		if got, _, ok := zone.split(strings.ToUpper(name)+".", address.DefaultSite); !ok || got != content {
			t.Fatalf("%s gives %s, want %s", name, got, content)
		}
	})
}

func TestDig(t *testing.T) {
	dig := testenv.Program(t, "dig")
	server := &DNS{
		Zone: zone, Site: address.DefaultSite,
		Proxies: Proxies{Addresses: []netip.Addr{netip.MustParseAddr("192.0.2.7")}},
		TTL:     time.Minute, Own: []netip.Addr{netip.MustParseAddr("192.0.2.53")},
	}
	if err := server.ReadRecords(strings.NewReader("_acme-challenge TXT token\nwww.eu CNAME example.org.\n"),
		"records"); err != nil {
		t.Fatal(err)
	}
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	tcp, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- server.Serve(ctx, udp, tcp) }()

	const name, empty = "00010003aabbccddeeff-0123abcd.c.example.net", `NOERROR.*aa.*ANSWER: 0.*IN\s+SOA`
	for question, want := range map[string]string{
		name + " AAAA": `flags: qr aa rd;.*60\s+IN\s+AAAA\s+` +
			`fd68:7565:cac4:1:3:aabb:ccdd:eeff\n`,
		name + " AAAA +tcp":                       `AAAA\s+fd68:7565:cac4:1:3:aabb:ccdd:eeff\n`,
		strings.ToUpper(name) + " A +noedns":      `C.EXAMPLE.NET.\s+60\s+IN\s+A\s+192.0.2.7\n`,
		name + " HTTPS":                           empty,
		name + " AAAA +edns=1 +noednsnegotiation": `BADVERS`,
		"x." + name + " AAAA":                     `NXDOMAIN.*SOA`,
		"00100000000000000001.c.example.net AAAA": `NXDOMAIN`, // a host's address
		"c.example.net NS":                        `NS\s+ns.c.example.net.*ADDITIONAL SECTION.*192.0.2.53`,
		"NS.c.example.net A":                      `A\s+192.0.2.53`,
		"ns.c.example.net AAAA":                   empty,
		"c.example.net AAAA":                      empty,
		"_acme-challenge.c.example.net TXT":       `TXT\s+"token"`,
		"www.eu.c.example.net A":                  `CNAME\s+example.org.`,
		"eu.c.example.net A":                      empty,
		"xc.example.net A":                        `REFUSED`,
	} {
		address := udp.LocalAddr()
		if strings.Contains(question, "+tcp") {
			address = tcp.Addr()
		}
		_, port, _ := net.SplitHostPort(address.String())
		out, err := exec.Command(dig,
			append([]string{"-r", "@127.0.0.1", "-p", port}, strings.Fields(question)...)...).CombinedOutput()
		if err != nil || !regexp.MustCompile("(?s)"+want).Match(out) {
			t.Errorf("%s: want %s, got %v\n%s", question, want, err, out)
		}
	}
	stop()
	if err := <-done; err != nil {
		t.Errorf("a stop gave %v", err)
	}
}

func TestBadRecordsNameTheirFile(t *testing.T) {
	for text, want := range map[string]string{
		"ok TXT x\nbad A 1.2.3\n": "line: 2", "example.org. A 192.0.2.1\n": "keep to names in",
		"$INCLUDE other\n": "not allowed", "* A 192.0.2.1\n": "wildcards",
	} {
		err := (&DNS{Zone: zone}).ReadRecords(strings.NewReader(text), "records")
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "records") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestRecordsAreFollowedAndABadFileChangesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, versions := &DNS{Zone: zone}, make(chan string)
		read := func(string) ([]byte, error) { return []byte(<-versions), nil }
		go server.Follow(t.Context(), "records", read, slog.New(slog.DiscardHandler))
		for _, step := range [][2]string{{"c TXT one", "one"}, {"c TXT two\nc A 1", "one"}, {"c TXT three", "three"}} {
			versions <- step[0] + "\n"
			synctest.Wait()
			if got, _ := server.lookup("c.c.example.net.", netip.Addr{}); len(got) != 1 ||
				!strings.Contains(got[0].String(), step[1]) {
				t.Errorf("after %q: %v", step[0], got)
			}
		}
	})
}

func TestANameServerOnEveryAddressGivesTheWidest(t *testing.T) {
	var all []net.Addr
	for _, step := range [][2]string{
		{"127.0.0.1/8", "[127.0.0.1]"}, {"fe80::1/64", "[127.0.0.1]"}, {"10.0.0.1/8", "[10.0.0.1]"},
		{"192.0.2.1/24", "[192.0.2.1]"}, {"2001:db8::1/64", "[192.0.2.1 2001:db8::1]"},
	} {
		ip, network, _ := net.ParseCIDR(step[0])
		all = append(all, &net.IPNet{IP: ip, Mask: network.Mask})
		if fmt.Sprint(widest(all)) != step[1] {
			t.Errorf("%v gives %v", all, widest(all))
		}
	}
}
