package cooperate

import (
	"maps"
	"sync"

	"huecache/internal/address"
	"huecache/internal/directory"
)

// titles is what passes between the directory and the controller. Its mu is taken under the lookups' mu.
type titles struct {
	mu sync.Mutex
	// servers has the node that serves each located title to this node's viewers.
	servers map[address.Hash]address.Node
	// news has what the controller has yet to hear. It and wake are nil while none listens.
	news map[address.Hash]directory.Location
	wake chan struct{}
}

func (t *titles) server(title address.Hash) address.Node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.servers[title]
}

func (t *titles) located(l directory.Location) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.news == nil {
		return
	}
	t.news[l.Title] = l
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// withdrawTitles tells the controller that the session's directory is gone.
func (d *lookups) withdrawTitles() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for l := range d.member.Locations() {
		d.node.titles.located(directory.Location{Title: l.Title})
	}
}

// WatchTitles makes news of every title that this node has located as its home, and then of
// each change until stop is called. wake has a signal while there may be news. It takes one caller at a time.
func (c *Cooperator) WatchTitles() (wake <-chan struct{}, stop func()) {
	t, signals := &c.titles, make(chan struct{}, 1)
	t.mu.Lock()
	t.news, t.wake = map[address.Hash]directory.Location{}, signals
	t.mu.Unlock()
	if d := c.lookups(); d != nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		for l := range d.member.Locations() {
			t.located(l)
		}
	}
	return signals, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.news, t.wake = nil, nil
	}
}

// TakeTitles returns the news since its last call.
func (c *Cooperator) TakeTitles() map[address.Hash]directory.Location {
	t := &c.titles
	t.mu.Lock()
	defer t.mu.Unlock()
	news := t.news
	t.news = map[address.Hash]directory.Location{}
	return news
}

// SetServers notes the node that serves each of some titles, or with AnyNode that none does.
// With replace, all other titles have none.
func (c *Cooperator) SetServers(servers map[address.Hash]address.Node, replace bool) {
	t := &c.titles
	t.mu.Lock()
	defer t.mu.Unlock()
	if replace || t.servers == nil {
		t.servers = map[address.Hash]address.Node{}
	}
	maps.Copy(t.servers, servers)
	for title, node := range servers {
		if node == address.AnyNode {
			delete(t.servers, title)
		}
	}
}
