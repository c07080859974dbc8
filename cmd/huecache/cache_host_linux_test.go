package main

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// A static route stands in for the switch.
func TestCacheAcceptsInterceptedFlows(t *testing.T) {
	t.Parallel()
	r := newCacheRig(t)
	subscriber, server := labtest.Must(r.lab.Host("subscriber")), labtest.Must(r.lab.Host("server"))
	down := labtest.Must(r.lab.Connect(r.host, "down", subscriber, "eth0", 0))
	up := labtest.Must(r.lab.Connect(r.host, "up", server, "eth0", 0))
	addr := netip.MustParseAddr
	if err := errors.Join(
		subscriber.AddAddress(addr("10.0.0.1")), r.host.AddAddress(addr("10.0.0.2")),
		server.AddAddress(addr("192.0.2.1")),
		down.Peer.Route(lab.Default4), up.Peer.Route(lab.Default4), up.Route(lab.Default4),
		down.Route(netip.MustParsePrefix("10.0.0.1/32")),
	); err != nil {
		t.Fatal(err)
	}
	site := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
	})}
	l := labtest.Must(server.Listen("tcp", "192.0.2.1:80"))
	go func() { _ = site.Serve(l) }()
	defer site.Close()

	node := r.start("http://127.0.0.1:80",
		exec.Command("huecache", "cache", "--dir", t.TempDir(), "--capacity", "1MB", "--name", "a",
			"--interface", "down", "--intercept-listen", ":80", "--intercept", "192.0.2.0/24"))
	for _, want := range []string{"a; fwd=uri-miss", "a; hit"} {
		var out bytes.Buffer
		curl := exec.Command(testenv.Program(t, "curl"), "-sSi", "--noproxy", "*", "--max-time", "60",
			"http://192.0.2.1/")
		curl.Stdout, curl.Stderr = &out, &out
		if err := subscriber.Run(curl); err != nil || !strings.Contains(out.String(), want) {
			t.Errorf("%v: %s", err, &out)
		}
	}
	if err := r.stop(node, syscall.SIGTERM); err != nil {
		t.Error(err)
	}
	for _, rule := range labtest.Must(r.host.Netlink.RuleList(syscall.AF_INET)) {
		if rule.IifName == "down" {
			t.Errorf("the stopped node has left %v", rule)
		}
	}
}

func TestCacheServesAndFetchesOverTLS(t *testing.T) {
	t.Parallel()
	r := newCacheRig(t)
	origin := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		_, _ = w.Write([]byte(request.Proto))
	}))
	origin.Listener.Close()
	origin.Listener, origin.EnableHTTP2 = labtest.Must(r.host.Listen("tcp", "127.0.0.1:9000")), true
	origin.StartTLS()
	defer origin.Close()
	cert := filepath.Join(r.lab.Dir, "cert.pem")
	key := labtest.Must(x509.MarshalPKCS8PrivateKey(origin.TLS.Certificates[0].PrivateKey))
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: origin.Certificate().Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	if err := os.WriteFile(cert, text, 0o600); err != nil {
		t.Fatal(err)
	}
	r.start(rigCache, exec.Command("huecache", "cache", "--origin", origin.URL, "--origin-ca", cert, "--tls-cert", cert,
		"--dir", t.TempDir(), "--capacity", "1MB"))
	out := r.output(exec.Command(testenv.Program(t, "curl"), "-sS", "--noproxy", "*", "--cacert", cert, "-w",
		" %{http_version}", "https://127.0.0.1:8080/"))
	if string(out) != "HTTP/2.0 2" {
		t.Errorf("the origin's and curl's protocols are %q", out)
	}
}
