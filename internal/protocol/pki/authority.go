package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"time"
)

const (
	authorityFile = "authority.pem"
	authorityLife = 20 * 365 * 24 * time.Hour
	// clockSkew lets a host whose clock is behind accept a new certificate.
	clockSkew = time.Hour
)

// Authority issues the certificates of one network into a directory.
type Authority struct {
	dir     string
	cert    *x509.Certificate
	key     crypto.PrivateKey
	revoked revocations
}

// OpenAuthority opens the authority in dir, and creates it if there is none.
func OpenAuthority(dir string) (*Authority, error) {
	path := filepath.Join(dir, authorityFile)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, err
		}
		template := &x509.Certificate{
			Subject:   pkix.Name{CommonName: "huecache authority"},
			KeyUsage:  x509.KeyUsageCertSign,
			NotBefore: time.Now().Add(-clockSkew), NotAfter: time.Now().Add(authorityLife),
			IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
		}
		if err := create(path, template, nil); err != nil {
			return nil, err
		}
	}
	return LoadAuthority(dir)
}

// LoadAuthority opens an authority that exists.
func LoadAuthority(dir string) (*Authority, error) {
	path := filepath.Join(dir, authorityFile)
	pair, err := tls.LoadX509KeyPair(path, path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; restore it, or start a new authority in another directory", path, err)
	}
	a := &Authority{dir: dir, cert: pair.Leaf, key: pair.PrivateKey, revoked: revocations{}}
	if _, err := a.revoked.read(a.RevokedPath(), a.cert); err != nil {
		return nil, fmt.Errorf("%w, or from a controller", err)
	}
	return a, nil
}

// Path returns where Issue puts an identity's file.
func (a *Authority) Path(id Identity) string { return filepath.Join(a.dir, id.FileName()) }

// Issue writes or replaces an identity's file, and returns its path.
func (a *Authority) Issue(id Identity, life time.Duration) (string, error) {
	return a.Path(id), create(a.Path(id), &x509.Certificate{
		Subject:   pkix.Name{CommonName: id.String()},
		URIs:      []*url.URL{id.uri(uriScheme)},
		NotBefore: a.nextStart(id), NotAfter: time.Now().Add(life),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, a)
}

// sign makes a key and its certificate, signed by issuer, or by that key if issuer is nil.
func sign(template *x509.Certificate, issuer *Authority) (der []byte, key *ecdsa.PrivateKey, err error) {
	key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	parent, signer := template, crypto.PrivateKey(key)
	if issuer != nil {
		parent, signer = issuer.cert, issuer.key
	}
	der, err = x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	return der, key, err
}

// create writes a new certificate, its issuer's and its key.
func create(path string, template *x509.Certificate, issuer *Authority) error {
	der, key, err := sign(template, issuer)
	if err != nil {
		return err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	out := encodeCertificate(der)
	if issuer != nil {
		out = append(out, encodeCertificate(issuer.cert.Raw)...)
	}
	return replace(path, append(out, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})...), 0o600)
}

func encodeCertificate(der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}

// replace writes a file whole or not at all, since a daemon may read it at any moment.
func replace(path string, text []byte, mode os.FileMode) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".new")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.Write(text)
	if err := errors.Join(err, f.Chmod(mode), f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}
