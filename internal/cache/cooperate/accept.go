package cooperate

import (
	"errors"
	"net/http"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/health"
	"huecache/internal/cache/peers"
	"huecache/internal/directory"
)

// idleLimit ends a connection whose peer has vanished. A live one sends probes.
const idleLimit = 30 * time.Second

// incoming is this node's end of a peer's link.
type incoming struct {
	*stream
	peer      address.Node
	encrypted bool
	// asked says that the peer wants it to carry the directory, and shares that it does.
	asked, shares bool
}

// Accept takes over the connection of a peer's link, and serves it until it ends.
// If it returns an error, nothing has been written.
func (c *Cooperator) Accept(w http.ResponseWriter, r *http.Request) error {
	peers.SetProtocol(w.Header())
	if padding := r.Header.Get(peers.TrialField); padding != "" {
		w.Header().Set(peers.TrialField, padding)
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	s := c.session.Load()
	if s == nil {
		return errors.New("this node is in no network")
	}
	from, err := s.links.network.Load().Sender(r, directory.Protocol)
	if err != nil {
		return err
	}
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return err
	}
	in := &incoming{
		stream: c.newStream(s.links.ctx, buffered, conn), peer: from,
		encrypted: r.TLS != nil, asked: r.Header[peers.DirectoryField] != nil,
	}
	s.links.adopt(in)
	fields := w.Header().Clone()
	fields.Set("Connection", "Upgrade")
	fields.Set("Upgrade", directory.Protocol)
	if in.shares {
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
		if now := time.Now(); now.Sub(verified) > health.ProbeEvery {
			verified = now
			_ = conn.SetDeadline(now.Add(idleLimit))
			if err := c.TLS.Verify(r.TLS); err != nil {
				return err
			}
		}
		return s.links.receive(in, m)
	})
	return nil
}

// adopt replaces a peer's former connection, whose messages would now be out of order.
// It decides whether the new one carries the directory.
func (ls *links) adopt(in *incoming) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if former := ls.incoming[in.peer]; former != nil {
		former.close()
	}
	in.shares = in.asked && sharesDirectory(ls.network.Load(), in.peer)
	ls.incoming[in.peer] = in
	if l := ls.outgoing[in.peer]; l != nil && l.connection() == nil {
		l.retryNow() // the peer is back
	}
}

// receive answers a probe itself, and leaves any other message to the lookups.
func (ls *links) receive(in *incoming, m *directory.Message) error {
	switch {
	case !in.encrypted && ls.network.Load().RefusesPlain():
		return peers.ErrPlain
	case m == nil:
		in.send(nil)
		return nil
	case !in.shares:
		return errors.New("the connection is not for the directory")
	}
	return ls.lookups.receive(in, m)
}
