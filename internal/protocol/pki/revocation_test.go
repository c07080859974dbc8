package pki

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var osaka, tokyo, chief = Identity{Cache, "osaka"}, Identity{Cache, "tokyo"}, Identity{Controller, "main"}

// install gives a new certificate a directory of its own, as on another host.
func install(t *testing.T, a *Authority, id Identity) Config {
	return Config{Cert: copyTo(t.TempDir(), must(a.Issue(id, time.Hour)))}
}

func copyTo(dir, file string) string {
	path := filepath.Join(dir, filepath.Base(file))
	must(0, replace(path, must(os.ReadFile(file)), 0o600))
	return path
}

func refuses(t *testing.T, server, client Config, want string) {
	t.Helper()
	_, err := handshake(t, server, client, Identity{Role: must(server.Identity()).Role})
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestARevocationVoidsEveryEarlierCertificateAndSpreadsFromTheController(t *testing.T) {
	a := must(OpenAuthority(t.TempDir()))
	controller, node := install(t, a, chief), install(t, a, tokyo)
	stolen, renewed := install(t, a, osaka), install(t, a, osaka)
	must(0, a.Revoke(osaka))
	fresh := install(t, must(LoadAuthority(a.dir)), osaka)
	refuses(t, node, stolen, "")

	list := copyTo(filepath.Dir(controller.Cert), a.RevokedPath())
	refuses(t, controller, node, "")
	must(0, os.Remove(list)) // which undoes nothing
	for _, restart := range []bool{false, true} {
		if restart {
			trusts.Delete(node.Cert)
		}
		refuses(t, node, stolen, `"cache/osaka" is revoked`)
		refuses(t, renewed, node, `"cache/osaka" is revoked`)
		refuses(t, node, fresh, "")
	}
	refuses(t, controller, stolen, "this program's certificate is revoked")
	refuses(t, controller, fresh, "")

	must(0, a.Revoke(osaka))
	copyTo(filepath.Dir(node.Cert), a.RevokedPath())
	refuses(t, node, fresh, "is revoked")
}

func TestOnlyTheAuthorityRevokes(t *testing.T) {
	a, other := must(OpenAuthority(t.TempDir())), must(OpenAuthority(t.TempDir()))
	server, client := install(t, a, tokyo), install(t, a, osaka)
	must(0, other.Revoke(osaka))
	list := copyTo(filepath.Dir(server.Cert), other.RevokedPath())
	refuses(t, server, client, "")

	other.cert.SubjectKeyId, other.cert.RawSubject = a.cert.SubjectKeyId, a.cert.RawSubject
	must(0, other.Revoke(osaka))
	must(0, a.Revoke(chief))
	good := must(os.ReadFile(a.RevokedPath()))
	for name, text := range map[string][]byte{
		"forged": must(os.ReadFile(other.RevokedPath())), "empty": nil, "cut": append(bytes.Clone(good), good[:99]...),
		"a certificate": must(os.ReadFile(client.Cert)),
	} {
		must(0, replace(list, text, 0o600))
		if _, err := server.ServerTLS("127.0.0.1:0"); err == nil || !strings.Contains(err.Error(), RevokedFile) {
			t.Errorf("%s: %v", name, err)
		}
	}
	must(0, os.Remove(list))
	refuses(t, server, client, "")
}

func TestTheLongestListFitsAHandshake(t *testing.T) {
	a := must(OpenAuthority(t.TempDir()))
	node, controller := install(t, a, tokyo), install(t, a, chief)
	name := strings.Repeat("n", 2000)
	for a.Revoke(Identity{Switch, name}) == nil {
		name += "n"
	}
	copyTo(filepath.Dir(controller.Cert), a.RevokedPath())
	refuses(t, controller, node, "")
	if got := len(node.trust().revoked); got < 2 || got != len(must(LoadAuthority(a.dir)).revoked) {
		t.Errorf("the node has learned %d revocations", got)
	}
}

func TestARevocationEndsOpenConnections(t *testing.T) {
	a := must(OpenAuthority(t.TempDir()))
	own, listener := install(t, a, tokyo), must(net.Listen("tcp", "127.0.0.1:0"))
	config := must(own.ServerTLS("127.0.0.1:0", Cache))
	server := &http.Server{ConnState: own.ConnState, Handler: http.NotFoundHandler()}
	go server.Serve(tls.NewListener(listener, config)) //nolint:errcheck // it ends only through Close
	defer server.Close()
	ask := func(conn net.Conn) error {
		must(0, conn.SetDeadline(time.Now().Add(time.Minute)))
		must(io.WriteString(conn, "HEAD / HTTP/1.1\r\nHost: a\r\n\r\n"))
		_, err := conn.Read(make([]byte, 4096))
		return err
	}
	dial := func(id Identity) net.Conn {
		conn := must(tls.Dial("tcp", listener.Addr().String(), must(install(t, a, id).ClientTLS("", tokyo))))
		t.Cleanup(func() { conn.Close() })
		must(0, ask(conn))
		return conn
	}
	revoked, bystander := dial(osaka), dial(Identity{Cache, "nagoya"})
	must(0, a.Revoke(osaka))
	copyTo(filepath.Dir(own.Cert), a.RevokedPath())
	if _, err := io.ReadAll(revoked); err != nil || ask(bystander) != nil {
		t.Errorf("the revoked connection stays (%v), or the other has ended", err)
	}
}
