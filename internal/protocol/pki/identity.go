// Package pki secures the control channels. Each is mutual TLS unless it is on
// loopback or declared insecure. Peers are known by the role and name in their
// certificates, not by their addresses, so a host can be renumbered.
//
// Start with channel.go, which configures each end of a channel. trust.go follows the
// files and verifies peers, and authority.go issues the certificates.
package pki

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
)

// Role says what the holder of a certificate may do.
type Role string

// The roles.
const (
	Controller Role = "controller"
	Switch     Role = "switch"
	Cache      Role = "cache"
	Admin      Role = "admin"
	Exchange   Role = "exchange"
)

var roles = []Role{Controller, Switch, Cache, Admin, Exchange}

const uriScheme = "huecache"

// Identity is who a certificate stands for. A switch or a cache has the name
// of its node.
type Identity struct {
	Role Role
	Name string
}

// ParseIdentity reads "role/name".
func ParseIdentity(s string) (Identity, error) {
	role, name, _ := strings.Cut(s, "/")
	if !slices.Contains(roles, Role(role)) || name == "" {
		return Identity{}, fmt.Errorf("%q is no identity; write ROLE/NAME with one of the roles %v", s, roles)
	}
	return Identity{Role(role), name}, nil
}

func (id Identity) String() string { return string(id.Role) + "/" + id.Name }

// FileName is the name of the identity's file. It is safe whatever the name.
func (id Identity) FileName() string {
	return string(id.Role) + "-" + url.QueryEscape(id.Name) + ".pem"
}

func (id Identity) uri(scheme string) *url.URL {
	return &url.URL{Scheme: scheme, Host: string(id.Role), Path: "/" + id.Name}
}

func identityOf(cert *x509.Certificate) (Identity, bool) { return nameIn(cert, uriScheme) }

func nameIn(cert *x509.Certificate, scheme string) (Identity, bool) {
	for _, u := range cert.URIs {
		if id, err := ParseIdentity(u.Host + u.Path); u.Scheme == scheme && err == nil {
			return id, true
		}
	}
	return Identity{}, false
}

// PeerOf returns the other end of a connection that this package configured.
// It reports false for a connection without TLS.
func PeerOf(state *tls.ConnectionState) (Identity, bool) {
	if state == nil || len(state.PeerCertificates) == 0 {
		return Identity{}, false
	}
	return identityOf(state.PeerCertificates[0])
}

// Peer is PeerOf for the caller of a gRPC method.
func Peer(ctx context.Context) (Identity, bool) {
	if p, ok := peer.FromContext(ctx); ok {
		if info, ok := p.AuthInfo.(credentials.TLSInfo); ok {
			return PeerOf(&info.State)
		}
	}
	return Identity{}, false
}
