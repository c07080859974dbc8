package deploy

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"huecache/internal/protocol/pki"
)

// authorityFile is the name that `huecache certs` gives the authority's certificate and key.
const authorityFile = "authority.pem"

// renewalShare is the share of its life that a certificate has left when it is replaced.
const renewalShare = 0.1

var (
	controllerIdentity = pki.Identity{Role: pki.Controller, Name: "main"}
	adminIdentity      = pki.Identity{Role: pki.Admin, Name: "main"}
)

// issuer keeps the certificates in a directory of `huecache certs` valid.
type issuer struct {
	authority *pki.Authority
	root      []byte // the authority's certificate
	options   WriteOptions
	current   map[pki.Identity][]byte
	notes     []string
}

func openIssuer(options WriteOptions) (*issuer, error) {
	authority, err := pki.OpenAuthority(options.Certs)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(options.Certs, authorityFile)
	root, err := tls.LoadX509KeyPair(path, path)
	if err != nil {
		return nil, err
	}
	return &issuer{authority: authority, root: root.Leaf.Raw, options: options, current: map[pki.Identity][]byte{}}, nil
}

// certificate returns an identity's file. It issues a new one only if there is none that can stay.
func (i *issuer) certificate(id pki.Identity) ([]byte, error) {
	if content, ok := i.current[id]; ok {
		return content, nil
	}
	content, err := os.ReadFile(i.authority.Path(id))
	missing := errors.Is(err, fs.ErrNotExist)
	if err != nil && !missing {
		return nil, err
	}
	defect := ""
	if !missing {
		defect = i.defect(id, content)
	}
	if defect != "" {
		i.notes = append(i.notes, fmt.Sprintf("%q has a new certificate, because its last one %s.", id, defect))
	}
	if missing || defect != "" || i.options.Renew {
		path, err := i.authority.Issue(id, i.options.Life)
		if err != nil {
			return nil, err
		}
		content, err = os.ReadFile(path)
		if err != nil {
			return nil, err
		}
	}
	i.current[id] = content
	return content, nil
}

// defect says why a certificate's file cannot stay, or returns "" if it can.
func (i *issuer) defect(id pki.Identity, content []byte) string {
	pair, err := tls.X509KeyPair(content, content)
	if err != nil || len(pair.Certificate) != 2 {
		return "was damaged"
	}
	life := pair.Leaf.NotAfter.Sub(pair.Leaf.NotBefore)
	switch {
	case !bytes.Equal(pair.Certificate[1], i.root):
		return "was from another authority"
	case pair.Leaf.Subject.CommonName != id.String():
		return "had another name"
	case i.authority.Revoked(id):
		return "was revoked"
	case time.Until(pair.Leaf.NotAfter).Seconds() < renewalShare*life.Seconds():
		return "was valid only until " + pair.Leaf.NotAfter.Format(time.DateOnly)
	}
	return ""
}

// certificatesOf returns the certificates of a host's bundle.
func (i *issuer) certificatesOf(h *host) (files, error) {
	result := files{}
	for _, c := range []struct {
		name             string
		id               pki.Identity
		issued, included bool
	}{
		{cacheCert, pki.Identity{Role: pki.Cache, Name: h.name}, h.runsCache(), h.runsCache()},
		// A switch on another host is set up by hand, with its file from the directory.
		{switchCert, pki.Identity{Role: pki.Switch, Name: h.name}, h.hasPool(), h.runsSwitch()},
		{controllerCert, controllerIdentity, h.Controller, h.Controller},
	} {
		if !c.issued {
			continue
		}
		content, err := i.certificate(c.id)
		if err != nil {
			return nil, err
		}
		if c.included {
			result[c.name] = content
		}
	}
	if !h.Controller {
		return result, nil
	}
	// A controller hands the revocations on to the nodes.
	revoked, err := os.ReadFile(i.authority.RevokedPath())
	if errors.Is(err, fs.ErrNotExist) {
		return result, nil
	}
	result[revocations] = revoked
	return result, err
}

// issuedBundle reports whether a bundle's certificates are from the authority in dir.
func issuedBundle(dir string, b *Bundle) bool {
	path := filepath.Join(dir, authorityFile)
	root, err := tls.LoadX509KeyPair(path, path)
	if err != nil {
		return false
	}
	for _, name := range []string{cacheCert, switchCert, controllerCert} {
		pair, err := tls.X509KeyPair(b.files[name], b.files[name])
		if err == nil && pair.Leaf.CheckSignatureFrom(root.Leaf) != nil {
			return false
		}
	}
	return true
}

// holdsAuthorityKey reports whether a file is an authority's certificate with its key.
func holdsAuthorityKey(content []byte) bool {
	pair, err := tls.X509KeyPair(content, content)
	return err == nil && pair.Leaf.IsCA && pair.Leaf.KeyUsage == x509.KeyUsageCertSign
}
