package daemon

import (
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
