package daemon

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"time"
)

// certificateCheck is how often a handshake looks for a renewed certificate.
const certificateCheck = time.Second

// FollowCertificate serves a certificate from files. It takes their changes, and keeps the
// last good pair while they do not fit. An empty keyFile means certFile.
func FollowCertificate(certFile, keyFile string, log *slog.Logger) (*tls.Config, error) {
	keyFile = cmp.Or(keyFile, certFile)
	first, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("certificate %s with key %s: %w; give both as PEM", certFile, keyFile, err)
	}
	var mu sync.Mutex
	current, checked, problem := &first, time.Now(), ""
	return &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(checked) < certificateCheck {
			return current, nil
		}
		checked = time.Now()
		next, err := tls.LoadX509KeyPair(certFile, keyFile)
		switch {
		case err == nil:
			if !bytes.Equal(next.Certificate[0], current.Certificate[0]) {
				log.Info("the certificate is renewed", "file", certFile)
			}
			current, problem = &next, ""
		case err.Error() != problem:
			problem = err.Error()
			log.Error("the certificate stays as it was", "file", certFile, "error", err)
		}
		return current, nil
	}}, nil
}
