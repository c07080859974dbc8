package pki

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// rereadEvery is how soon a new list of revocations reaches open connections.
const rereadEvery = time.Second

// trust is what the holder of one certificate file knows of its authority. It
// learns revocations from the file beside its own, and from controllers, which
// send all that they know after their certificate. It forgets none.
type trust struct {
	config           Config
	authority        *x509.Certificate
	roots            *x509.CertPool
	sendsRevocations bool // the holder is a controller
	// These are files of revocations. learnedList is where those from controllers outlast the
	// process: in a service's own directory if systemd gives it one.
	operatorList, learnedList string

	own      atomic.Pointer[bundle]
	damaged  atomic.Bool // the file has been logged as unusable
	changes  atomic.Uint64
	lastRead atomic.Pointer[time.Time] // of the files

	mu       sync.Mutex
	verified map[verification]bool
	revoked  revocations
	expiries map[Identity]time.Time // of the certificate that each peer has last shown
	read     [2]os.FileInfo         // the two lists, as they were last read whole
	watched  map[any]watched
	rereader *time.Timer // runs while any connection is watched
}

// bundle is a certificate file, as it was last read.
type bundle struct {
	*tls.Certificate
	file   os.FileInfo
	serial string
}

// verification is a certificate whose signature and usage have been checked.
type verification struct {
	der   string
	usage x509.ExtKeyUsage
}

// maxVerified is above the certificates of the largest network.
const maxVerified = 1 << 14

func unchanged(last, now os.FileInfo) bool {
	return last != nil && now != nil && os.SameFile(last, now) && last.Size() == now.Size() &&
		last.ModTime().Equal(now.ModTime())
}

// trusts has the trust of each certificate file, since a program makes many
// Configs of one file and all must learn together.
var trusts sync.Map

// trust returns nil before the first load.
func (c Config) trust() *trust {
	known, _ := trusts.Load(c.Cert)
	t, _ := known.(*trust)
	return t
}

// load reads the certificate file if it has changed. A new certificate ends the connections that were made
// with the old one, since only a handshake shows it to the other end.
func (c Config) load() (*trust, error) {
	file, _ := os.Stat(c.Cert) // reading it says what is wrong
	known := c.trust()
	if known != nil && unchanged(known.own.Load().file, file) {
		return known, nil
	}
	cert, err := loadBundle(c.Cert)
	if err != nil {
		return nil, err
	}
	own := &bundle{Certificate: cert, file: file, serial: cert.Leaf.SerialNumber.String()}
	if known != nil && bytes.Equal(known.authority.Raw, cert.Certificate[1]) {
		known.damaged.Store(false)
		previous := known.own.Swap(own)
		if previous.serial != own.serial {
			known.closeAll()
		}
		return known, nil
	}
	t, err := c.newTrust(own)
	if err != nil {
		return nil, err
	}
	trusts.CompareAndDelete(c.Cert, known) // of the file's earlier authority
	first, _ := trusts.LoadOrStore(c.Cert, t)
	if known != nil {
		known.closeAll()
	}
	return first.(*trust), nil
}

func (c Config) newTrust(own *bundle) (*trust, error) {
	authority, err := x509.ParseCertificate(own.Certificate.Certificate[1])
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.Cert, err)
	}
	id, _ := identityOf(own.Leaf)
	dir := filepath.Dir(c.Cert)
	t := &trust{
		config: c, authority: authority, roots: x509.NewCertPool(), sendsRevocations: id.Role == Controller,
		operatorList: filepath.Join(dir, RevokedFile),
		learnedList: filepath.Join(cmp.Or(os.Getenv("STATE_DIRECTORY"), dir),
			fmt.Sprintf("revoked-%.4x.pem", authority.SubjectKeyId)),
		revoked: revocations{}, expiries: map[Identity]time.Time{},
		watched: map[any]watched{}, verified: map[verification]bool{},
	}
	t.own.Store(own)
	t.roots.AddCert(authority)
	return t, nil
}

// loadOrKeep is load for a program that is running. It keeps the last good
// certificate while the file is missing or half written, as it is during a copy.
func (c Config) loadOrKeep() (*trust, error) {
	t, err := c.load()
	known := c.trust()
	if err == nil || known == nil {
		return t, err
	}
	if known.damaged.CompareAndSwap(false, true) {
		slog.Warn("the certificate stays as it was", "file", c.Cert, "error", err)
	}
	return known, nil
}

// refreshed returns the trust as the files have it. For a connection that is already open, as they lately had it.
func (c Config) refreshed(open bool) (*trust, error) {
	if t := c.trust(); open && t != nil {
		if lastRead := t.lastRead.Load(); lastRead != nil && time.Since(*lastRead) < rereadEvery/10 {
			return t, nil
		}
	}
	t, err := c.loadOrKeep()
	if err == nil {
		_ = t.reread() // what was known stays in force
		t.lastRead.Store(new(time.Now()))
	}
	return t, err
}

// Serial returns the serial number of the certificate in use, and so changes when that is renewed.
// It is cheap enough to call for each message.
func (c Config) Serial() string {
	t, err := c.refreshed(true)
	if err != nil {
		return ""
	}
	return t.own.Load().serial
}

// reread takes what is new in the files, even from one that it cannot read whole.
func (t *trust) reread() (err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, path := range []string{t.operatorList, t.learnedList} {
		now, absent := os.Stat(path)
		if absent != nil || unchanged(t.read[i], now) {
			continue
		}
		news, bad := t.revoked.read(path, t.authority)
		if news {
			t.enforce()
		}
		if bad == nil {
			t.read[i] = now
		}
		err = errors.Join(err, bad)
	}
	return err
}

// learn takes the revocations that a peer has sent after its certificate.
func (t *trust) learn(sent []*x509.Certificate) {
	t.mu.Lock()
	defer t.mu.Unlock()
	news := false
	for _, revocation := range sent {
		added, _ := t.revoked.add(revocation, t.authority) // the authority's own certificate is among them
		news = news || added
	}
	if !news {
		return
	}
	t.enforce()
	if err := t.revoked.write(t.learnedList); err != nil {
		slog.Warn("a revocation is in force, but after a restart only once a controller has been reached; "+
			"copy "+RevokedFile+" beside the certificate", "error", err)
	}
}

// verify returns who a peer is, unless its certificate or this program's is void.
func (t *trust) verify(own *x509.Certificate, chain []*x509.Certificate, usage x509.ExtKeyUsage) (Identity, error) {
	if len(chain) == 0 {
		return Identity{}, errors.New("the peer has no certificate")
	}
	if err := t.checkIssued(chain[0], usage); err != nil {
		t.noteExpired(chain[0], usage)
		return Identity{}, err
	}
	id, ok := identityOf(chain[0])
	if !ok {
		return Identity{}, errors.New("the peer's certificate names no role")
	}
	t.learn(chain[1:])
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.revoked.voids(own) {
		return Identity{}, errors.New("this program's certificate is revoked; make a new one with 'huecache certs'")
	}
	if t.revoked.voids(chain[0]) {
		return Identity{}, fmt.Errorf("the certificate of %q is revoked", id)
	}
	t.expiries[id] = chain[0].NotAfter
	return id, nil
}

// checkIssued checks each certificate's signature only once.
func (t *trust) checkIssued(cert *x509.Certificate, usage x509.ExtKeyUsage) error {
	now := time.Now()
	t.mu.Lock()
	known := t.verified[verification{string(cert.Raw), usage}]
	t.mu.Unlock()
	if known && now.Before(cert.NotAfter) && now.Before(t.authority.NotAfter) {
		return nil
	}
	if _, err := cert.Verify(x509.VerifyOptions{Roots: t.roots, KeyUsages: []x509.ExtKeyUsage{usage}}); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.verified) >= maxVerified {
		clear(t.verified)
	}
	t.verified[verification{string(cert.Raw), usage}] = true
	return nil
}

// present returns the chain to send in a handshake.
func (c Config) present() (*tls.Certificate, error) {
	t, err := c.loadOrKeep()
	if err != nil {
		return nil, err
	}
	own := t.own.Load().Certificate
	if !t.sendsRevocations {
		return own, nil
	}
	_ = t.reread() // what was known is still sent
	t.mu.Lock()
	defer t.mu.Unlock()
	chain := *own
	chain.Certificate = slices.Concat(own.Certificate, t.revoked.encoded())
	return &chain, nil
}
