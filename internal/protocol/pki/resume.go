package pki

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"slices"
)

// limitResumption has a server ignore the session tickets from before its last renewal or the last
// revocation. A resumed session shows each end the certificate with which it began. If that is void, the
// handshake fails, and a client never learns that its ticket is the cause. Without one it shows its current
// certificate.
func (c Config) limitResumption(config *tls.Config) {
	stamp := func() []byte { return fmt.Append(nil, c.version()) }
	config.WrapSession = func(state tls.ConnectionState, session *tls.SessionState) ([]byte, error) {
		session.Extra = append(session.Extra, stamp())
		return config.EncryptTicket(state, session)
	}
	config.UnwrapSession = func(ticket []byte, state tls.ConnectionState) (*tls.SessionState, error) {
		session, err := config.DecryptTicket(ticket, state)
		if session == nil || err != nil {
			return nil, err
		}
		current := stamp()
		if !slices.ContainsFunc(session.Extra, func(extra []byte) bool { return bytes.Equal(extra, current) }) {
			return nil, nil
		}
		return session, nil
	}
}
