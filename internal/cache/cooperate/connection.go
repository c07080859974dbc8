package cooperate

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/health"
	"huecache/internal/directory"
)

// connection is one connection of a link. It matches the replies with their questions, which is by order.
type connection struct {
	*stream
	health *health.Peer
	terms  terms // that this node has asked for
	// shares says that the peer has agreed to carry the directory, and titles that it reads views and titles.
	shares, titles bool
	// ready is set once the connection is in use for all that its terms ask.
	ready atomic.Bool

	mu      sync.Mutex
	waiting []*lookup // oldest first, with nil for a probe
	ended   bool
}

// complete reports whether the peer has agreed to the terms. It does not until it has the same network.
func (c *connection) complete() bool { return c.shares == c.terms.directory }

// ask sends a message that has a lookup, or a probe if both are nil. It returns the time
// at which the reply will be late. It never blocks.
func (c *connection) ask(m *directory.Message, q *lookup) (deadline time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended {
		q.finish()
		return time.Time{}
	}
	c.waiting = append(c.waiting, q)
	deadline = c.health.Asked(time.Now())
	c.send(m)
	return deadline
}

// readReplies hands the replies of a home to the lookups, until the connection ends.
// The lookups that are still waiting then end without an answer.
func (c *connection) readReplies(lookups *lookups, peer address.Node) {
	_ = c.receive(func(m *directory.Message) error { // the next attempt finds out what is wrong
		q, err := c.takeOldest()
		if err != nil {
			return err
		}
		if m != nil && c.shares {
			lookups.receiveReply(peer, m, q)
		}
		q.finish()
		return nil
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ended = true
	c.health.Disconnected()
	for _, q := range c.waiting {
		q.finish()
	}
	c.waiting = nil
}

func (c *connection) takeOldest() (*lookup, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.waiting) == 0 {
		return nil, errors.New("a reply to nothing")
	}
	q := c.waiting[0]
	c.waiting[0] = nil
	c.waiting = c.waiting[1:]
	c.health.Replied()
	return q, nil
}
