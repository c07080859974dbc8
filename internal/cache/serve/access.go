package serve

import (
	"context"
	"crypto/tls"
	"net/http"
	"time"

	"huecache/internal/cache/peers"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeinfo"
)

// tlsHandshake is the first byte of a TLS connection, and of no HTTP request.
const tlsHandshake = 0x16

// chooseTLS returns a connection's configuration, or nil for plain HTTP. The peer port takes both,
// so that a network can change over node by node, and so that a refusal can be read.
func (f *front) chooseTLS(socket *limitedConn) *tls.Config {
	h := f.handler
	if f.options.Role != Peer || f.options.TLS != nil || h.PeerTLS == nil {
		return f.options.TLS
	}
	_ = socket.SetReadDeadline(time.Now().Add(headerTimeout)) // the read reports a closed connection
	defer context.AfterFunc(f.closing, func() { socket.Conn.Close() })()
	first := make([]byte, 512)
	n, err := socket.Read(first)
	socket.peeked = first[:n]
	if err != nil {
		socket.Close()
	} else if first[0] == tlsHandshake {
		return h.PeerTLS.Server
	}
	return nil
}

// checkClient knows a peer by its certificate, and anyone else by the address.
func checkClient(r *request) result {
	if r.role == Peer && r.in.TLS != nil {
		if err := r.handler.PeerTLS.Verify(r.in.TLS); err != nil {
			r.Header().Set("Connection", "close")
			return r.fail(http.StatusForbidden, "your certificate is no longer good")
		}
		if _, certified := peers.Certified(r.in.TLS); certified {
			return next
		}
	}
	if !r.handler.allows(r.network, r.role, r.client) {
		return r.fail(http.StatusForbidden, "this cache does not serve your network")
	}
	return next
}

// acceptLink hands a peer's connection to package cooperate.
func acceptLink(r *request) result {
	if r.role != Peer || r.in.Header.Get("Upgrade") != directory.Protocol {
		return next
	}
	if err := r.handler.Directory.Accept(r.ResponseWriter, r.in); err != nil {
		http.Error(r, err.Error(), http.StatusForbidden)
	}
	return done
}

// requireTLS makes one exception: the caches of another network, which --allow-peer names, have no certificate of this.
func requireTLS(r *request) result {
	if r.role != Peer || !r.network.RefusesPlain() {
		return next
	}
	_, certified := peers.Certified(r.in.TLS)
	if certified || !r.network.IsMemberAddress(r.client) && nodeinfo.Contains(r.handler.Peers, r.client) {
		return next
	}
	return r.fail(http.StatusForbidden, peers.ErrPlain.Error())
}
