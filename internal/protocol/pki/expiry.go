package pki

import (
	"crypto/x509"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"huecache/internal/daemon"
)

// AuthorityName stands for the authority's own certificate in an Expiry.
const AuthorityName = "authority"

// Expiry says when a certificate stops working.
type Expiry struct {
	// Name is an identity, or AuthorityName.
	Name string    `json:"name"`
	Time time.Time `json:"expires"`
}

// Expiries returns those of the certificate in use and of its authority, and then of each of the peers that has
// shown its certificate to this process. It returns nil without a certificate.
func (c Config) Expiries(peers ...Identity) []Expiry {
	if c.Cert == "" {
		return nil
	}
	t, err := c.loadOrKeep()
	if err != nil {
		return nil
	}
	own := t.own.Load().Leaf
	id, _ := identityOf(own)
	expiries := []Expiry{{id.String(), own.NotAfter}, {AuthorityName, t.authority.NotAfter}}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, peer := range peers {
		if expires, seen := t.expiries[peer]; seen {
			expiries = append(expiries, Expiry{peer.String(), expires})
		}
	}
	return expiries
}

// noteExpired records a certificate whose only fault is its age, so that the status can name the cause.
// A peer that has shown another keeps that one's date.
func (t *trust) noteExpired(cert *x509.Certificate, usage x509.ExtKeyUsage) {
	id, named := identityOf(cert)
	if !named || time.Now().Before(cert.NotAfter) {
		return
	}
	whileValid := x509.VerifyOptions{Roots: t.roots, KeyUsages: []x509.ExtKeyUsage{usage}, CurrentTime: cert.NotAfter}
	if _, err := cert.Verify(whileValid); err != nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, seen := t.expiries[id]; !seen {
		t.expiries[id] = cert.NotAfter
	}
}

// Collector returns the metric of when the certificate in use and its authority expire.
func (c Config) Collector() prometheus.Collector {
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		for _, expiry := range c.Expiries() {
			out <- expiry.Metric()
		}
	})
}

// Metric returns the expiry as a sample.
func (e Expiry) Metric() prometheus.Metric {
	return daemon.ExpiryMetric(daemon.NetworkCertificate, e.Name, e.Time)
}
