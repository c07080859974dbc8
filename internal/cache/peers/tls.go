package peers

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"huecache/internal/address"
	sockets "huecache/internal/cache/socket"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
)

const (
	// plainGrace is how long a node goes on taking plain requests when its network comes to
	// require TLS. The nodes do not hear of that at the same moment.
	plainGrace = 5 * time.Second
	// maxSessions has room for a ticket from each node, and for those of addresses whose node is unknown.
	maxSessions = 8192
)

// ErrPlain is the refusal of a peer's request without TLS.
var ErrPlain = errors.New("the peer port needs TLS with a cache's certificate")

// RefusesPlain reports whether peers must use TLS.
func (w *Network) RefusesPlain() bool {
	return w.Encryption == nodeinfo.RequireTLS && time.Now().After(w.plainUntil)
}

// Encrypts reports whether a connection to an address of the site uses TLS. Any node may answer
// at a content address, and at the pool address of one that is not up.
func (w *Network) Encrypts(c address.Content) bool {
	m, known := w.Member(c.Node)
	return w.Encryption == nodeinfo.RequireTLS || w.Encryption == nodeinfo.PreferTLS && known && !m.Plain
}

// Certified returns the name of the cache at the other end of a connection. It reports false without TLS.
func Certified(state *tls.ConnectionState) (name string, ok bool) {
	id, ok := pki.PeerOf(state)
	return id.Name, ok && id.Role == pki.Cache
}

// TLS secures the connections between caches, with the certificates of the control channel.
// A nil *TLS is that of a node without one. It is safe for concurrent use.
type TLS struct {
	// Server is for the peer listener.
	Server *tls.Config

	security pki.Config
	client   *tls.Config
	sessions tls.ClientSessionCache
}

// NewTLS returns nil for no certificate.
func NewTLS(cert string) (t *TLS, err error) {
	if cert == "" {
		return nil, nil
	}
	security := pki.Config{Cert: cert}
	t = &TLS{security: security, sessions: tls.NewLRUClientSessionCache(maxSessions)}
	t.Server, err = security.ServerTLS("", pki.Cache)
	if err != nil {
		return nil, err
	}
	t.client, err = security.ClientTLS("the peer", pki.Identity{Role: pki.Cache})
	if err != nil {
		return nil, err
	}
	for _, config := range []*tls.Config{t.Server, t.client} {
		// Each content address costs a handshake. With this alone, its hello fits one packet.
		config.CurvePreferences = []tls.CurveID{tls.X25519}
		config.DynamicRecordSizingDisabled = true
	}
	return t, nil
}

// Verify checks that the client of an open connection, if it has a certificate, may still use it.
func (t *TLS) Verify(state *tls.ConnectionState) error {
	if state == nil || t == nil {
		return nil
	}
	return t.Server.VerifyConnection(*state)
}

// Dial connects to a host:port, with TLS where the network says so.
func (t *TLS) Dial(ctx context.Context, w *Network, addr string, dial func() (net.Conn, error)) (net.Conn, error) {
	c, inSite := w.Split(addr)
	if !inSite || !w.Encrypts(c) {
		return dial()
	}
	if t == nil {
		return nil, errors.New("the network uses TLS, and this node has no --cert")
	}
	socket, err := dial()
	if err != nil {
		return nil, err
	}
	// A ticket is good only at the node that issued it, so it is kept under the node that the
	// switch will pick. Keys that all nodes shared would let a revoked one make its own tickets.
	config, session := t.client.Clone(), addr
	if node := w.Destination(c); node != address.AnyNode {
		session = fmt.Sprint(node)
	}
	// A resumed session stands for the certificate with which it began, so a renewed one starts new sessions.
	serial := t.security.Serial()
	config.ClientSessionCache = oneSession{t.sessions, serial + " " + session}
	conn := &verifiedConn{Conn: tls.Client(sockets.ReadAhead(socket), config), owner: t, serial: serial}
	err = conn.HandshakeContext(ctx)
	if err != nil {
		socket.Close()
		return nil, err
	}
	conn.state = conn.ConnectionState()
	return conn, nil
}

// oneSession is a cache under another key than the server's address.
type oneSession struct {
	all tls.ClientSessionCache
	key string
}

func (s oneSession) Get(string) (*tls.ClientSessionState, bool) { return s.all.Get(s.key) }

func (s oneSession) Put(_ string, state *tls.ClientSessionState) { s.all.Put(s.key, state) }

var errRenewed = errors.New("this node's certificate has been renewed")

// verifiedConn sends nothing more to a peer whose certificate is no longer good, nor under
// a certificate of this node's that has been replaced. The caller then connects again.
type verifiedConn struct {
	*tls.Conn
	owner  *TLS
	serial string // of this node's certificate at the handshake
	state  tls.ConnectionState
}

func (c *verifiedConn) Write(p []byte) (int, error) {
	if c.owner.security.Serial() != c.serial {
		return 0, errRenewed
	}
	if err := c.owner.client.VerifyConnection(c.state); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

// Close does not wait to tell a peer that may have vanished. Every message has its own length.
func (c *verifiedConn) Close() error { return c.NetConn().Close() }
