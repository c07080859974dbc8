package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

// Config is one end's choice of security. With Cert it always uses TLS. Without
// it, it uses plain text, and only on loopback unless Insecure is set.
type Config struct {
	// Cert is a file from `huecache certs`: a certificate, its authority's and
	// its key. It is followed, so renewing needs no restart.
	Cert     string `json:"cert,omitempty" yaml:"cert"`
	Insecure bool   `json:"insecure,omitempty" yaml:"insecure"`
}

// AddFlags adds --cert and --insecure.
func (c *Config) AddFlags(flags *pflag.FlagSet) {
	flags.StringVar(&c.Cert, "cert", "",
		"this program's `file` from 'huecache certs', for mutual TLS on the control channel")
	flags.BoolVar(&c.Insecure, "insecure", false, "allow a control channel without TLS beyond loopback")
}

// ServerTLS configures a listener on addr that admits the given roles. It
// returns nil where the channel is plain text. Its VerifyConnection, like that of
// ClientTLS, is cheap to call again, and then fails if the peer has been revoked.
func (c Config) ServerTLS(addr string, admit ...Role) (*tls.Config, error) {
	config, err := c.config(addr, x509.ExtKeyUsageClientAuth, func(id Identity) error {
		if !slices.Contains(admit, id.Role) {
			return fmt.Errorf("%q may not connect here; the roles %v may", id, admit)
		}
		return nil
	})
	if config != nil {
		config.ClientAuth = tls.RequireAnyClientCert
		c.limitResumption(config)
	}
	return config, err
}

// ClientTLS configures a connection to addr, where want must answer; an empty
// name accepts any holder of the role. It returns nil where the channel is
// plain text.
func (c Config) ClientTLS(addr string, want Identity) (*tls.Config, error) {
	config, err := c.config(addr, x509.ExtKeyUsageServerAuth, func(id Identity) error {
		if id.Role != want.Role || want.Name != "" && id.Name != want.Name {
			return fmt.Errorf("%s answers as %q, not as %q", addr, id, strings.TrimSuffix(want.String(), "/"))
		}
		return nil
	})
	if config != nil {
		// This turns off the check of the host name. VerifyConnection checks the
		// chain and the identity in its place.
		config.InsecureSkipVerify = true
	}
	return config, err
}

// ServerOption is ServerTLS for gRPC.
func (c Config) ServerOption(addr string, admit ...Role) (grpc.ServerOption, error) {
	config, err := c.ServerTLS(addr, admit...)
	if err != nil {
		return nil, err
	}
	return grpc.Creds(c.transport(config)), nil
}

// DialOption is ClientTLS for gRPC.
func (c Config) DialOption(addr string, want Identity) (grpc.DialOption, error) {
	config, err := c.ClientTLS(addr, want)
	if err != nil {
		return nil, err
	}
	return grpc.WithTransportCredentials(c.transport(config)), nil
}

// Identity returns who Cert stands for.
func (c Config) Identity() (Identity, error) {
	own, err := loadBundle(c.Cert)
	if err != nil {
		return Identity{}, err
	}
	id, _ := identityOf(own.Leaf)
	return id, nil
}

// IsLocal reports whether an address, with or without a port, is on loopback
// or is a Unix socket ("unix:PATH").
func IsLocal(addr string) bool {
	if strings.HasPrefix(addr, "unix:") {
		return true
	}
	host, _, err := net.SplitHostPort(addr)
	if err != nil {
		host = strings.Trim(addr, "[]")
	}
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}

func (c Config) transport(config *tls.Config) credentials.TransportCredentials {
	if config == nil {
		return insecure.NewCredentials()
	}
	return watchedTransport{credentials.NewTLS(config), c}
}

func (c Config) config(addr string, peerUsage x509.ExtKeyUsage, accept func(Identity) error) (*tls.Config, error) {
	if c.Cert == "" {
		if c.Insecure || IsLocal(addr) {
			return nil, nil
		}
		return nil, fmt.Errorf("%s is not on loopback and needs mutual TLS; give a cert from 'huecache certs', "+
			"or declare the channel insecure", addr)
	}
	t, err := c.load()
	if err == nil {
		err = t.reread()
	}
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:           tls.VersionTLS13,
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.present() },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return c.present() },
		VerifyConnection: func(state tls.ConnectionState) error {
			t, err := c.refreshed(state.HandshakeComplete)
			if err != nil {
				return err
			}
			id, err := t.verify(t.own.Load().Leaf, state.PeerCertificates, peerUsage)
			if err != nil {
				return err
			}
			return accept(id)
		},
	}, nil
}

func loadBundle(path string) (*tls.Certificate, error) {
	pem, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%w; create it with 'huecache certs'", err)
	}
	cert, err := tls.X509KeyPair(pem, pem)
	if err == nil && len(cert.Certificate) != 2 {
		err = errors.New("it must hold a certificate, its authority's certificate and its key")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w; use a ROLE-NAME.pem from 'huecache certs'", path, err)
	}
	return &cert, nil
}
