package pki

import (
	"crypto/tls"
	"errors"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func issue(t *testing.T, dir string, id Identity, life time.Duration) Config {
	t.Helper()
	a, err := OpenAuthority(dir)
	if err != nil {
		t.Fatal(err)
	}
	path, err := a.Issue(id, life)
	if err != nil || filepath.Dir(path) != dir {
		t.Fatal(path, err)
	}
	return Config{Cert: path}
}

// handshake returns the client as the server sees it.
func handshake(t *testing.T, server, client Config, want Identity) (Identity, error) {
	t.Helper()
	serverTLS, err1 := server.ServerTLS("127.0.0.1:0", Cache)
	clientTLS, err2 := client.ClientTLS("127.0.0.1:0", want)
	l, err3 := net.Listen("tcp", "127.0.0.1:0")
	if err := errors.Join(err1, err2, err3); err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	dialed := make(chan error)
	go func() {
		conn, err := tls.Dial("tcp", l.Addr().String(), clientTLS)
		if err == nil {
			defer conn.Close()
		}
		dialed <- err
	}()
	raw, err := l.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer raw.Close()
	conn := tls.Server(raw, serverTLS)
	err = errors.Join(conn.Handshake(), <-dialed)
	state := conn.ConnectionState()
	id, _ := PeerOf(&state)
	return id, err
}

func TestHandshake(t *testing.T) {
	dir, main, cache := t.TempDir(), Identity{Controller, "main"}, Identity{Cache, "../São Paulo #2"}
	server, client := issue(t, dir, main, time.Hour), issue(t, dir, cache, time.Hour)
	if id, err := handshake(t, server, client, Identity{Role: Controller}); err != nil || id != cache {
		t.Errorf("got %v, %v; want %v", id, err, cache)
	}
	for _, c := range []struct {
		server, client Config
		want           Identity
		refusal        string
	}{
		{server, client, Identity{Controller, "other"}, "answers as"},
		{client, client, main, "answers as"},
		{server, issue(t, dir, Identity{Switch, "a"}, time.Hour), main, "may not connect"},
		{server, issue(t, t.TempDir(), cache, time.Hour), main, "unknown authority"},
		{server, issue(t, dir, Identity{Cache, "old"}, -time.Minute), main, "expired"},
	} {
		if _, err := handshake(t, c.server, c.client, c.want); err == nil || !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("got %v, want %q", err, c.refusal)
		}
	}
}

func TestPlainTextOnlyOnLoopback(t *testing.T) {
	for addr, allowed := range map[string]bool{
		"127.0.0.1:1": true, "[::1]:1": true, "localhost:1": true, "unix:/run/s": true,
		":1": false, "0.0.0.0:1": false, "[::]:1": false, "192.0.2.1:1": false, "localhost.example:1": false,
	} {
		if _, err := (Config{}).ServerTLS(addr); (err == nil) != allowed {
			t.Errorf("%s: %v", addr, err)
		}
		if config, err := (Config{Insecure: true}).ClientTLS(addr, Identity{}); config != nil || err != nil {
			t.Errorf("%s, insecure: %v, %v", addr, config, err)
		}
	}
}
