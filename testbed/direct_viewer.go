//go:build linux

package testbed

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"huecache/internal/cache/direct"
	"huecache/internal/lab"
	"huecache/internal/measure/rig"
)

// viewer is a subscriber's host that runs unmodified programs.
type viewer struct {
	host *lab.Host
	dir  string
	// proxy is the IPv4 address of its node's cache, where the back end carries IPv4.
	proxy netip.Addr
	// authority is the file of the certificate that it trusts.
	authority string
}

// needPrograms takes pairs of a program and its Debian package.
func needPrograms(pairs ...string) error {
	for i := 0; i < len(pairs); i += 2 {
		if _, err := exec.LookPath(pairs[i]); err != nil {
			return fmt.Errorf("this scenario runs %s, which is not on PATH; install the package %s", pairs[i],
				pairs[i+1])
		}
	}
	return nil
}

func newViewer(n *network, home *node) (*viewer, error) {
	v := &viewer{dir: n.lab.Dir}
	addrs := []netip.Addr{hostAddr(home.id, 2)}
	if n.Backend == "xdp" {
		v.proxy = netip.MustParseAddr("10.0.0.1")
		addrs = append(addrs, netip.MustParseAddr("10.0.0.2"))
		if err := n.addCacheAddress(home, v.proxy); err != nil {
			return nil, err
		}
	}
	eth0, err := n.attach(home, "viewer", addrs...)
	if err != nil {
		return nil, err
	}
	v.host = eth0.Host
	return v, errors.Join(
		os.WriteFile(filepath.Join(v.dir, "resolv.conf"), fmt.Appendf(nil, "nameserver %s\n", home.cacheAddr), 0o644),
		os.WriteFile(filepath.Join(v.dir, "nsswitch.conf"), []byte("hosts: dns\n"), 0o644),
		// By default a unique local address, such as the testbed's, ranks below IPv4.
		os.WriteFile(filepath.Join(v.dir, "gai.conf"), []byte("precedence ::/0 40\nprecedence ::ffff:0:0/96 10\n"),
			0o644),
	)
}

// ownResolver runs in a mount namespace of its own, so the machine's files stay as they are.
const ownResolver = `for f in resolv.conf nsswitch.conf gai.conf; do
[ ! -e /etc/$f ] || mount --bind "$0/$f" /etc/$f; done; exec "$@"`

// run returns a program's output. Anything on its standard error is a failure.
func (v *viewer) run(ctx context.Context, program string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, rig.RequestTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "unshare",
		append([]string{"--mount", "--propagation", "private", "sh", "-ec", ownResolver, v.dir, program}, args...)...)
	var out, complaints bytes.Buffer
	// The machine's proxy settings and home directory mean nothing in the testbed.
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + v.dir}
	cmd.Stdout = &out
	cmd.Stderr = &complaints
	if err := v.host.Run(cmd); err != nil || complaints.Len() > 0 {
		return nil, fmt.Errorf("%s: %w: %.500s", program, cmp.Or(err, errors.New("it complained")),
			bytes.TrimSpace(complaints.Bytes()))
	}
	return out.Bytes(), nil
}

func (v *viewer) curl(ctx context.Context, args ...string) ([]byte, error) {
	return v.run(ctx, "curl",
		append([]string{"--disable", "--silent", "--show-error", "--fail", "--cacert", v.authority}, args...)...)
}

// trustWildcard makes a certificate for *.zone that the viewer trusts.
func (v *viewer) trustWildcard(zone direct.Zone) (*tls.Config, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "*." + string(zone)}, DNSNames: []string{"*." + string(zone)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour), IsCA: true,
		BasicConstraintsValid: true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	v.authority = filepath.Join(v.dir, "wildcard.pem")
	secure := &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}}
	return secure, os.WriteFile(v.authority, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o644)
}

// startDNS serves the zone on a node's cache host, which is also the entry point.
func (v *viewer) startDNS(n *network, home *node) error {
	server := &direct.DNS{Zone: directZone, Site: site, TTL: time.Minute}
	records := fmt.Sprintf("%s. AAAA %s\n", entryHost, home.cacheAddr)
	if v.proxy.IsValid() {
		server.Proxies.Addresses = []netip.Addr{v.proxy}
		records += fmt.Sprintf("%s. A %s\n", entryHost, v.proxy)
	}
	if err := server.ReadRecords(strings.NewReader(records), "records"); err != nil {
		return err
	}
	addr := netip.AddrPortFrom(home.cacheAddr, 53).String()
	tcp, err := home.cacheHost.Listen("tcp", addr)
	if err != nil {
		return err
	}
	var udp net.PacketConn
	if err := home.cacheHost.Do(func() (err error) {
		udp, err = net.ListenPacket("udp", addr)
		return err
	}); err != nil {
		tcp.Close()
		return err
	}
	n.background("dns", func(ctx context.Context) error { return server.Serve(ctx, udp, tcp) })
	return nil
}
