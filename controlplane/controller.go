// Package controlplane is the controller. It gathers the caches' demand, plans a
// placement, and keeps every switch and cache on that plan.
//
// The controller is on no request's path. While it is away, switches and caches
// go on with what they were last told.
//
// Read controller.go first, for the API, and then leader.go, which lists the parts.
// config.go has the settings.
package controlplane

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"huecache/internal/control/state"
	"huecache/internal/daemon"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/pki"
)

// Options connect a controller to its surroundings. Every field may be nil.
type Options struct {
	// Listener and PageListener replace listening on the configured addresses.
	Listener, PageListener net.Listener
	// Dial opens the connections to switches, etcd and the exchange.
	Dial func(ctx context.Context, address string) (net.Conn, error)
	// Resolve looks up the sites to intercept.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	Logger  *slog.Logger
}

// Controller runs one network. Its methods are safe for concurrent use.
type Controller struct {
	options Options
	log     *slog.Logger
	stopped chan struct{}

	// reload orders changes of the configuration and of the leadership.
	reload  sync.Mutex
	network atomic.Pointer[network]
	leader  atomic.Pointer[leader] // nil on standby
	trouble atomic.Pointer[error]  // why the last campaign failed
}

// New checks a configuration. The caller must not change its slices afterwards.
func New(config Config, options Options) (*Controller, error) {
	n, err := newNetwork(config)
	if err != nil {
		return nil, err
	}
	c := &Controller{options: options, log: options.Logger, stopped: make(chan struct{})}
	if c.log == nil {
		c.log = slog.New(slog.DiscardHandler)
	}
	if account := n.topology.Account; account != "" {
		c.log.Info("read the map", "as", account)
	}
	for _, warning := range n.topology.Warnings {
		c.log.Warn(warning)
	}
	c.network.Store(n)
	return c, nil
}

// Run serves until ctx ends, and then saves the demand and returns nil. It
// leaves every table as it is. Call it once.
func (c *Controller) Run(ctx context.Context) error {
	defer close(c.stopped)
	config := &c.network.Load().Config
	listener, err := listen(c.options.Listener, config.Listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	security, err := config.security().ServerOption(config.Listen, pki.Cache, pki.Admin)
	if err != nil {
		return err
	}
	store, err := c.openStore(config)
	if err != nil {
		return err
	}
	defer store.Close()
	server := grpc.NewServer(security, grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute}),
		grpc.StaticStreamWindowSize(nodeapi.Window), grpc.StaticConnWindowSize(nodeapi.Window))
	nodeapi.RegisterControllerServer(server, api{controller: c})

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return c.servePage(ctx, config) })
	group.Go(func() error { return daemon.ServeGRPC(ctx, server, listener) })
	group.Go(func() error { return c.campaign(ctx, store) })
	group.Go(func() error { c.followRules(ctx); return nil })
	c.log.Info("listening", "address", listener.Addr().String())
	return group.Wait()
}

func listen(given net.Listener, address string) (net.Listener, error) {
	if given != nil {
		return given, nil
	}
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address to listen on", err)
	}
	return l, nil
}

// campaign leads whenever the store allows it.
func (c *Controller) campaign(ctx context.Context, store state.Store) error {
	for {
		term, err := store.Campaign(ctx)
		if err == nil {
			err = c.lead(ctx, term)
			term.Resign()
		}
		if ctx.Err() != nil {
			return nil
		}
		config := c.network.Load()
		if len(config.Etcd.Endpoints) == 0 {
			return fmt.Errorf("%s: %w", config.State, err)
		}
		if errors.Is(err, state.ErrNewerFormat) || errors.Is(err, state.ErrDamaged) {
			return fmt.Errorf("etcd prefix %s: %w (in etcd, a new etcd.prefix starts anew)", config.Etcd.Prefix, err)
		}
		c.log.Warn("on standby", "reason", err)
		c.trouble.Store(&err)
		sleep(ctx, time.Second)
	}
}

// leading waits until this controller leads.
func (c *Controller) leading(ctx context.Context) (*leader, error) {
	for {
		if l := c.leader.Load(); l != nil {
			return l, nil
		}
		select {
		case <-c.stopped:
			return nil, errors.New("the controller has stopped")
		default:
		}
		if !sleep(ctx, pollEvery) {
			return nil, fmt.Errorf("the controller does not lead: %w", context.Cause(ctx))
		}
	}
}

// Reload replaces the configuration, or else returns why not and changes
// nothing. Sessions, demand and placement are kept.
func (c *Controller) Reload(config Config) error {
	next, err := newNetwork(config)
	if err != nil {
		return err
	}
	c.reload.Lock()
	defer c.reload.Unlock()
	old := c.network.Load()
	for _, fixed := range []struct {
		name      string
		old, next any
	}{
		{"listen", old.Listen, next.Listen}, {"cert", old.Cert, next.Cert}, {"insecure", old.Insecure, next.Insecure},
		{"page", old.Page, next.Page}, {"state", old.State, next.State}, {"etcd", old.Etcd, next.Etcd},
	} {
		if !reflect.DeepEqual(fixed.old, fixed.next) {
			return at(fixed.name).errorf("a reload cannot change this; restart the controller")
		}
	}
	c.network.Store(next)
	if l := c.leader.Load(); l != nil {
		l.reconfigure(next)
	}
	return nil
}

// Demand is a number of requests at a node for the object at a URL.
type Demand struct {
	Node, URL      string
	Size, Requests int64
}

// Seed counts demand as if the nodes had reported it. It starts no plan.
func (c *Controller) Seed(ctx context.Context, demand []Demand) error {
	l, err := c.leading(ctx)
	if err != nil {
		return err
	}
	return l.demand.seed(c.network.Load(), demand)
}

// Replan plans on the demand so far, and returns once the rollout has begun.
func (c *Controller) Replan(ctx context.Context) error {
	l, err := c.leading(ctx)
	if err != nil {
		return err
	}
	return l.planner.replan(ctx, planning.OnRequest)
}

// EndTimer ends this ISP's timer at the exchange now: it shares its counts, and collects what is pushed to it.
func (c *Controller) EndTimer(ctx context.Context) error {
	l, err := c.leading(ctx)
	if err != nil {
		return err
	}
	n := c.network.Load()
	if n.Exchange.Address == "" {
		return at("exchange").errorf("give the exchange's address")
	}
	return l.demand.visitExchange(n, true)
}

// Adopt rolls out a placement, given as the names of the nodes that hold each
// URL. It stands until the next plan, and capacities are not checked.
func (c *Controller) Adopt(ctx context.Context, holders map[string][]string) error {
	l, err := c.leading(ctx)
	if err != nil {
		return err
	}
	return l.planner.adopt(ctx, holders)
}

// Wait returns once every switch, and every cache that has not died, has what
// it should. If ctx ends first, the error says which has not, and why.
func (c *Controller) Wait(ctx context.Context) error {
	for {
		l, err := c.leading(ctx)
		if err != nil {
			return err
		}
		behind := l.members.behind()
		if behind == nil {
			return nil
		}
		if !sleep(ctx, pollEvery) {
			return fmt.Errorf("%w: %w", behind, context.Cause(ctx))
		}
	}
}

const pollEvery = 5 * time.Millisecond

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// signal wakes the one receiver of a channel with room for one.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
