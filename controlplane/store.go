package controlplane

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"

	"huecache/internal/control/state"
	"huecache/internal/protocol/pki"
)

func (c *Controller) openStore(config *Config) (state.Store, error) {
	e := config.Etcd
	switch {
	case len(e.Endpoints) > 0:
		security, err := e.tlsConfig()
		if err != nil {
			return nil, err
		}
		return state.OpenEtcd(state.Etcd{
			Endpoints: e.Endpoints, Prefix: e.Prefix, Lease: e.Lease, TLS: security, Dial: c.options.Dial,
			Queued: func() { c.trouble.Store(nil) },
		})
	case config.State != "":
		return state.OpenFile(config.State)
	}
	return state.Nowhere{}, nil
}

// tlsConfig returns nil where etcd is reached in plain text.
func (e Etcd) tlsConfig() (*tls.Config, error) {
	plain := e.CA == "" && e.Cert == "" && e.Key == ""
	for _, endpoint := range e.Endpoints {
		host, isHTTP := strings.CutPrefix(endpoint, "http://")
		host, isHTTPS := strings.CutPrefix(host, "https://")
		if err := checkHostPort(host); err != nil {
			return nil, err
		}
		if plain && (isHTTPS || !e.Insecure && !pki.IsLocal(host)) {
			return nil, fmt.Errorf("%s needs mutual TLS; give ca, cert and key, or use http:// and declare it insecure",
				endpoint)
		}
		if !plain && isHTTP {
			return nil, fmt.Errorf("%s would not use the certificates; write https://", endpoint)
		}
	}
	if plain {
		return nil, nil
	}
	if e.CA == "" || e.Cert == "" || e.Key == "" {
		return nil, errors.New("give all of ca, cert and key")
	}
	authority, err := os.ReadFile(e.CA)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(authority) {
		return nil, fmt.Errorf("%s holds no PEM certificate", e.CA)
	}
	// Reading at each handshake lets the files be renewed without a restart.
	own := func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		cert, err := tls.LoadX509KeyPair(e.Cert, e.Key)
		return &cert, err
	}
	if _, err := own(nil); err != nil {
		return nil, err
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots, GetClientCertificate: own}, nil
}
