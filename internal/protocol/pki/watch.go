package pki

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"time"
	"weak"

	"google.golang.org/grpc/credentials"
)

// watched is an open connection that a revocation or a renewal may have to end.
type watched struct {
	// get returns nil once nothing else refers to the connection.
	get  func() net.Conn
	peer *x509.Certificate
}

// ConnState, as the field of that name in an http.Server, closes a connection when
// its client's certificate is revoked. ServerOption and DialOption do so themselves.
func (c Config) ConnState(conn net.Conn, state http.ConnState) {
	if secured, ok := conn.(*tls.Conn); ok && state == http.StateActive {
		watch(c, secured, secured.ConnectionState(), c.version())
	}
}

// version is what an end knows at one moment: its own certificate, and how often it has learned of a revocation.
type version struct {
	serial      string
	revocations uint64
}

func (t *trust) version() version { return version{t.own.Load().serial, t.changes.Load()} }

// version looks at the files first. It is zero without a certificate.
func (c Config) version() version {
	t, err := c.refreshed(false)
	if err != nil {
		return version{}
	}
	return t.version()
}

// watch holds a connection weakly, and so needs no notice of its end. before is the version from before the handshake.
func watch[T any, P interface {
	*T
	net.Conn
}](c Config, conn P, state tls.ConnectionState, before version) {
	t, key := c.trust(), weak.Make((*T)(conn))
	if t == nil || len(state.PeerCertificates) == 0 {
		return
	}
	w := watched{peer: state.PeerCertificates[0], get: func() net.Conn {
		if conn := key.Value(); conn != nil {
			return P(conn)
		}
		return nil
	}}
	t.mu.Lock()
	defer t.mu.Unlock()
	// What has changed during the handshake may not have reached the other end.
	now := t.version()
	outdated := now.serial != before.serial || t.sendsRevocations && now.revocations != before.revocations
	if outdated || t.revoked.voids(w.peer) {
		go conn.Close()
		return
	}
	t.watched[key] = w
	if t.rereader == nil {
		t.rereader = time.AfterFunc(rereadEvery, t.tick)
	}
}

func (t *trust) tick() {
	_, _ = t.config.loadOrKeep() // it fails only before the first load
	_ = t.reread()               // the next connection that is set up reports it
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, w := range t.watched {
		if w.get() == nil {
			delete(t.watched, key)
		}
	}
	t.rereader = nil
	if len(t.watched) > 0 {
		t.rereader = time.AfterFunc(rereadEvery, t.tick)
	}
}

// enforce ends the connections that a new revocation bears on. Only a handshake
// carries it to the other end, so a controller ends them all, and they are made
// again. It needs mu.
func (t *trust) enforce() {
	t.changes.Add(1)
	for key, w := range t.watched {
		if conn := w.get(); conn != nil && (t.sendsRevocations || t.revoked.voids(w.peer)) {
			delete(t.watched, key)
			go conn.Close() // TLS sends a closing alert, and may wait for a peer that does not read
		}
	}
}

// closeAll ends every connection, so that each is made again with a renewed certificate.
func (t *trust) closeAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, w := range t.watched {
		delete(t.watched, key)
		if conn := w.get(); conn != nil {
			go conn.Close() // as in enforce
		}
	}
}

// watchedTransport watches each connection that gRPC secures.
type watchedTransport struct {
	credentials.TransportCredentials
	config Config
}

func (w watchedTransport) Clone() credentials.TransportCredentials {
	return watchedTransport{w.TransportCredentials.Clone(), w.config}
}

func (w watchedTransport) ClientHandshake(ctx context.Context, name string, raw net.Conn,
) (net.Conn, credentials.AuthInfo, error) {
	return w.watch(func() (net.Conn, credentials.AuthInfo, error) {
		return w.TransportCredentials.ClientHandshake(ctx, name, raw)
	})
}

func (w watchedTransport) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return w.watch(func() (net.Conn, credentials.AuthInfo, error) {
		return w.TransportCredentials.ServerHandshake(raw)
	})
}

func (w watchedTransport) watch(handshake func() (net.Conn, credentials.AuthInfo, error),
) (net.Conn, credentials.AuthInfo, error) {
	before := w.config.version()
	conn, info, err := handshake()
	if err != nil {
		return nil, nil, err
	}
	held := &struct{ net.Conn }{conn}
	watch(w.config, held, info.(credentials.TLSInfo).State, before)
	return held, info, nil
}
