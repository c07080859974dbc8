package daemon

import (
	"crypto/tls"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// CertificateUse tells apart certificates that are renewed in different ways, and so need different alerts.
type CertificateUse string

// The uses.
const (
	// NetworkCertificate comes from `huecache certs`.
	NetworkCertificate CertificateUse = "network"
	// ClientFacingCertificate is shown to clients, and usually comes from a public authority.
	ClientFacingCertificate CertificateUse = "clients"
)

var expiryDesc = prometheus.NewDesc("huecache_certificate_expiry_timestamp_seconds",
	"When a certificate that is in use expires, in seconds since 1970.", []string{"use", "certificate"}, nil)

// ExpiryMetric returns the sample for one certificate. Every daemon uses the same metric, so one alert covers all.
func ExpiryMetric(use CertificateUse, name string, expires time.Time) prometheus.Metric {
	return prometheus.MustNewConstMetric(expiryDesc, prometheus.GaugeValue, float64(expires.Unix()), string(use), name)
}

// ServedExpiry returns when the certificate expires that a server shows to a client which names no host.
// It reports false for a nil configuration, and for one that has no such certificate.
func ServedExpiry(config *tls.Config) (time.Time, bool) {
	var cert *tls.Certificate
	switch {
	case config == nil:
	case len(config.Certificates) > 0:
		cert = &config.Certificates[0]
	case config.GetCertificate != nil:
		cert, _ = config.GetCertificate(&tls.ClientHelloInfo{}) // it may need a name
	}
	if cert == nil || cert.Leaf == nil {
		return time.Time{}, false
	}
	return cert.Leaf.NotAfter, true
}
