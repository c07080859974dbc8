// Package cache runs a cache node: a shared HTTP cache that works alone, or as a
// member of a network in which a switch picks the peer for each local miss.
//
// Start with Config, and then New and Run in node.go.
package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	core "huecache/internal/cache"
	"huecache/internal/cache/direct"
	"huecache/internal/protocol/nodeinfo"
)

// Stats are a node's counters since it started, with the fields that `huecache status --json` shows. Each
// answered request is in Requests, and in one of LocalHits, RemoteHits, ParentHits, OriginFetches or Errors.
type Stats nodeinfo.Stats

// Node is a cache. It is safe for concurrent use.
type Node struct {
	config Config
	core   *core.Node
	member *member
	// listeners are open from New on. The direct one stops only after them.
	listeners []listener
	direct    *listener
	addr      net.Addr

	open     context.Context // ends at Close
	stop     context.CancelFunc
	running  sync.Mutex // held by Run
	stopping atomic.Bool
}

// New opens the store and the listeners. Connections wait until Run is called.
func New(c Config) (*Node, error) {
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Hooks.InNamespace == nil {
		c.Hooks.InNamespace = func(step func() error) error { return step() }
	}
	origins, err := core.ParseOrigins(c.Origins...)
	if err != nil {
		return nil, err
	}
	if c.TLSListen != "" && c.TLS == nil {
		return nil, errors.New("TLS needs a certificate; give one with --tls-cert")
	}
	if c.TunnelListen != "" && c.Rules == "" && len(c.Controllers) == 0 {
		return nil, errors.New("--tunnel-listen needs the hosts to let through; list them in a file for --rules")
	}
	if c.WithdrawDelay < 0 {
		return nil, errors.New("--withdraw-delay cannot be negative")
	}
	var zone direct.Zone // empty means the controller's
	if c.DirectZone != "" || c.servesDirect() && len(c.Controllers) == 0 {
		zone, err = direct.ParseZone(c.DirectZone)
		if err != nil {
			return nil, fmt.Errorf("--direct-zone: %w", err)
		}
	}
	m, err := newMember(c)
	if err != nil {
		return nil, err
	}
	c.Name = m.link.Name
	if c.Name == "" {
		c.Name, _ = os.Hostname() // without one the node has a default
	}
	m.Node, err = core.New(c.core(origins))
	if err != nil {
		return nil, err
	}
	m.link.Direct = c.servesDirect()
	m.host.Subscribers = m.InterceptedClients
	n := &Node{config: c, core: m.Node, member: m}
	n.open, n.stop = context.WithCancel(context.Background())
	err = n.listenAll()
	if err == nil && c.servesDirect() {
		err = n.listenDirect(zone)
	}
	if err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// Run serves until ctx ends, and may be called once. It then stops being Ready, asks the controller for no
// new connections, accepts clients for WithdrawDelay more, gives the responses under way StopTimeout, and returns nil.
func (n *Node) Run(ctx context.Context) error {
	n.running.Lock()
	defer n.running.Unlock()
	// The agent outlasts the listeners, or the switches would take the node for dead and break its connections.
	background, stopBackground := context.WithCancel(n.open)
	defer stopBackground()
	link, err := n.member.start(stopBackground)
	if err != nil {
		return errors.Join(err, n.member.stop())
	}
	others, background := errgroup.WithContext(background)
	serving, drain := context.WithCancel(background)
	defer drain()
	defer context.AfterFunc(ctx, func() {
		n.stopping.Store(true)
		if link != nil {
			link.Leave()
		}
		select {
		case <-time.After(n.config.WithdrawDelay):
		case <-serving.Done():
		}
		drain()
	})()
	if link != nil {
		others.Go(func() error {
			link.Run(background)
			return nil
		})
	}
	others.Go(func() error { return n.serveMetrics(background) })
	if l := n.direct; l != nil {
		others.Go(func() error { return n.core.Serve(background, l.Listener, l.options) })
	}
	err = n.serve(serving)
	stopBackground()
	return errors.Join(err, others.Wait(), n.member.stop())
}

// Close gives up the listeners and the store. It ends a Run without notice to the controller, and waits for it.
func (n *Node) Close() error {
	n.stopping.Store(true)
	n.stop()
	n.running.Lock()
	defer n.running.Unlock()
	for _, l := range n.listeners {
		l.Close()
	}
	if n.direct != nil {
		n.direct.Close()
	}
	return n.core.Close()
}

// Addr returns the address of Config.Listen, or nil without one.
func (n *Node) Addr() net.Addr { return n.addr }

// ServeHTTP answers a client, for a program that has a server of its own.
func (n *Node) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	n.core.ServeHTTP(w, r)
}

// Stats returns the node's counters.
func (n *Node) Stats() Stats { return Stats(n.core.Stats()) }

// Prefetching reports whether the node is still fetching copies that its controller wants at once.
func (n *Node) Prefetching() bool { return n.core.Prefetching() }

// Locate returns the content address of an origin URL. It reports false outside a network, and for a malformed URL.
func (n *Node) Locate(url string) (netip.Addr, bool) { return n.core.Locate(url) }
