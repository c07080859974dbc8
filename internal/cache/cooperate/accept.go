package cooperate

import (
	"errors"
	"net/http"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/directory"
)

// idleLimit ends a connection whose peer has vanished. A live one sends probes.
const idleLimit = 30 * time.Second

// accepted is the other end of a peer's link.
type accepted struct {
	*stream
	// asked says that the peer wants it to carry the directory, and shares that it does.
	asked, shares bool
}

// Accept takes over the connection of a peer's link, and serves it until it ends.
// If it returns an error, nothing has been written.
func (c *Cooperator) Accept(w http.ResponseWriter, r *http.Request) error {
	if padding := r.Header.Get(peers.TrialField); padding != "" {
		w.Header().Set(peers.TrialField, padding)
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	s := c.linked.Load()
	if s == nil {
		return errors.New("this node is in no network")
	}
	s.mu.Lock()
	network := s.network
	s.mu.Unlock()
	from, err := network.Sender(r, directory.Protocol)
	if err != nil {
		return err
	}
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return err
	}
	in := &accepted{stream: newStream(s.ctx, buffered, conn, &s.sent), asked: r.Header[peers.DirectoryField] != nil}
	fields := w.Header().Clone()
	fields["Connection"], fields["Upgrade"] = []string{"Upgrade"}, []string{directory.Protocol}
	if s.adopt(from, in) {
		fields.Set(peers.DirectoryField, "1")
		fields.Set(peers.TitlesField, "1")
	}
	// An error here shows in the first read.
	_ = conn.SetDeadline(time.Now().Add(idleLimit))
	_, _ = buffered.WriteString("HTTP/1.1 101 Switching Protocols\r\n")
	_ = fields.Write(buffered)
	_, _ = buffered.WriteString("\r\n")
	_ = buffered.Flush()
	verified := time.Now()
	_ = in.receive(func(m *directory.Message) error { // the peer notices the end, and says why
		if now := time.Now(); now.Sub(verified) > probeEvery {
			verified, _ = now, conn.SetDeadline(now.Add(idleLimit))
			if err := s.TLS.Verify(r.TLS); err != nil {
				return err
			}
		}
		return s.receive(from, in, m, r.TLS != nil)
	})
	return nil
}

// adopt replaces a peer's former connection, whose messages would now be out of order.
// It reports whether the new one carries the directory.
func (s *session) adopt(from address.Node, in *accepted) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if former := s.accepted[from]; former != nil {
		former.close()
	}
	s.accepted[from], in.shares = in, in.asked && s.isPeer(from)
	if l := s.links[from]; l != nil && l.out == nil {
		l.retryNow() // the peer is back
	}
	return in.shares
}

func (s *session) receive(from address.Node, in *accepted, m *directory.Message, encrypted bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.accepted[from] != in:
		return errors.New("the connection has been replaced")
	case !encrypted && s.network.RefusesPlain():
		return peers.ErrPlain
	case m == nil:
		in.send(nil)
	case !in.shares:
		return errors.New("the connection is not for the directory")
	case m.Lookup != nil:
		in.send(new(s.member.Receive(from, *m)))
	default:
		s.member.Receive(from, *m)
	}
	return nil
}
