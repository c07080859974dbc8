package pki

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"time"
)

const (
	// RevokedFile is the name of the list of revocations, beside a certificate.
	RevokedFile = "revoked.pem"
	// maxListBytes keeps a controller's handshake below the 256 KiB that Go's TLS
	// allows. It is about 500 revocations.
	maxListBytes  = 240 << 10
	revokedScheme = "huecache-revoked"
)

// revocations has, for an identity, the authority's signed statement that its certificates
// are void if they begin no later than that statement's own NotBefore.
//
// Each is itself a certificate, whose key nobody has, and so can travel in a TLS
// handshake. Unlike a CRL, it needs no record of the serial numbers that were
// issued, and two lists merge: an old one can never undo a revocation.
type revocations map[Identity]*x509.Certificate

func (r revocations) voids(cert *x509.Certificate) bool {
	id, _ := identityOf(cert)
	return r[id] != nil && !cert.NotBefore.After(r[id].NotBefore)
}

// add takes a revocation if it is the authority's, and reports whether it is news.
func (r revocations) add(revocation, authority *x509.Certificate) (news bool, err error) {
	id, ok := nameIn(revocation, revokedScheme)
	if !ok {
		return false, errors.New("it holds a certificate that is no revocation")
	}
	// A program of another authority, such as an exchange's, may share the directory.
	if !bytes.Equal(revocation.AuthorityKeyId, authority.SubjectKeyId) ||
		r[id] != nil && !revocation.NotBefore.After(r[id].NotBefore) {
		return false, nil
	}
	if err := revocation.CheckSignatureFrom(authority); err != nil {
		return false, err
	}
	r[id] = revocation
	return true, nil
}

// read adds those of a file that can be read. A missing file has none.
func (r revocations) read(path string, authority *x509.Certificate) (news bool, err error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	whole := 0
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		revocation, bad := x509.ParseCertificate(block.Bytes)
		whole++
		if bad == nil {
			var added bool
			added, bad = r.add(revocation, authority)
			news = news || added
		}
		err = errors.Join(err, bad)
	}
	if err == nil && (whole == 0 || whole != bytes.Count(text, []byte("-----BEGIN"))) {
		err = errors.New("it is cut short or damaged")
	}
	if err != nil {
		return news, fmt.Errorf("%s: %w; restore it from the directory of 'huecache certs'", path, err)
	}
	return news, nil
}

func (r revocations) encoded() (list [][]byte) {
	for revocation := range maps.Values(r) {
		list = append(list, revocation.Raw)
	}
	slices.SortFunc(list, bytes.Compare)
	return list
}

func (r revocations) write(path string) error {
	var text []byte
	for _, der := range r.encoded() {
		text = append(text, encodeCertificate(der)...)
	}
	return replace(path, text, 0o644)
}

// RevokedPath returns where Revoke keeps its list.
func (a *Authority) RevokedPath() string { return filepath.Join(a.dir, RevokedFile) }

// Revoke voids every certificate that has been issued to an identity so far.
func (a *Authority) Revoke(id Identity) error {
	template := &x509.Certificate{URIs: []*url.URL{id.uri(revokedScheme)}, NotAfter: a.cert.NotAfter}
	// The file shows how far the clock had come, if it has been set back since.
	template.NotBefore = a.nextStart(id)
	if own, err := loadBundle(a.Path(id)); err == nil && own.Leaf.NotBefore.After(template.NotBefore) {
		template.NotBefore = own.Leaf.NotBefore
	}
	template.Subject.CommonName = "revocation of " + id.String()
	der, _, err := sign(template, a)
	if err != nil {
		return err
	}
	if size := len(der) + len(slices.Concat(a.revoked.encoded()...)); size > maxListBytes {
		return fmt.Errorf("%d identities are revoked, and the list is full; start a new authority", len(a.revoked))
	}
	a.revoked[id], err = x509.ParseCertificate(der)
	if err != nil {
		return err
	}
	return a.revoked.write(a.RevokedPath())
}

// Revoked reports whether an identity's file holds a certificate that is void.
func (a *Authority) Revoked(id Identity) bool {
	own, err := loadBundle(a.Path(id))
	return err == nil && a.revoked.voids(own.Leaf)
}

// nextStart returns a NotBefore that is later than any revocation of an identity.
func (a *Authority) nextStart(id Identity) time.Time {
	start := time.Now().Add(-clockSkew).Truncate(time.Second)
	if revocation := a.revoked[id]; revocation != nil && !start.After(revocation.NotBefore) {
		return revocation.NotBefore.Add(time.Second)
	}
	return start
}
