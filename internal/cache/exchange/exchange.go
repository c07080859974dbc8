// Package exchange is the cache controller that several ISPs share at an
// exchange point. It counts what each ISP could not justify caching alone, and
// pushes a content to the ISPs whose count passes its own threshold.
//
// Its store takes bytes from origins only, so no member can give another's
// subscribers a wrong body.
package exchange

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/daemon"
	"huecache/internal/inputs/input"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
)

// Bounds on what members can make the exchange remember.
const (
	maxMembers = 1024
	maxURL     = 8 << 10
	maxName    = 200
	// offersPerCall keeps an answer of the longest URLs below gRPC's limit.
	offersPerCall = 400
)

// Store is the exchange's own cache.
type Store interface {
	Holds(url string) bool
	Assign(nodeinfo.Assignment) error
}

// Config holds the exchange's level of the two.
type Config struct {
	// Threshold is the requests of one ISP, within one Timer, that earn a push.
	Threshold int64
	Timer     time.Duration
	Security  pki.Config
}

// Exchange is the shared information table.
type Exchange struct {
	nodeapi.UnimplementedExchangeServer
	Config
	store Store

	mu      sync.Mutex
	members map[string]*planning.Account[string] // of URLs
}

// New returns an exchange with no members yet.
func New(config Config, store Store) (*Exchange, error) {
	if config.Threshold < 1 || config.Timer < 10*time.Millisecond {
		return nil, errors.New("give a --threshold of 1 or more, and a --timer such as 30m")
	}
	return &Exchange{Config: config, store: store, members: map[string]*planning.Account[string]{}}, nil
}

// Serve answers the members' controllers, and runs the timer, until ctx ends.
func (x *Exchange) Serve(ctx context.Context, listeners ...net.Listener) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, l := range listeners {
		group.Go(func() error {
			security, err := x.Security.ServerOption(l.Addr().String(), pki.Controller)
			if err != nil {
				return errors.Join(err, l.Close())
			}
			server := grpc.NewServer(security)
			nodeapi.RegisterExchangeServer(server, x)
			return daemon.ServeGRPC(ctx, server, l)
		})
	}
	group.Go(func() error {
		for {
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(x.Timer):
			}
			if err := x.EndTimer(); err != nil {
				return err
			}
		}
	})
	return group.Wait()
}

// Share takes an ISP's counts, and returns what waits for it.
func (x *Exchange) Share(ctx context.Context, c *nodeapi.Counts) (*nodeapi.Offers, error) {
	if id, ok := pki.Peer(ctx); ok && id.Name != c.Isp {
		return nil, status.Errorf(codes.PermissionDenied, "%q may not report as ISP %.60q", id, c.Isp)
	}
	if name, err := input.CleanName(c.Isp); err != nil || name != c.Isp || name == "" || len(name) > maxName {
		return nil, status.Error(codes.InvalidArgument, "the ISP needs a short name of printable characters")
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	m := x.members[c.Isp]
	if m == nil {
		if len(x.members) == maxMembers {
			return nil, status.Errorf(codes.ResourceExhausted, "the exchange has %d members, which is its limit",
				maxMembers)
		}
		m = planning.NewAccount[string]()
		x.members[c.Isp] = m
	}
	for _, row := range c.Counts {
		if row.Requests > 0 && row.Requests <= 1<<32 && len(row.Url) <= maxURL {
			m.Add(row.Url, row.Requests, x.store.Holds(row.Url))
		}
	}
	return &nodeapi.Offers{Urls: m.Collect(offersPerCall)}, nil
}

// EndTimer fetches, once, what any ISP has earned, and starts every count anew.
func (x *Exchange) EndTimer() error {
	var earned []string
	x.mu.Lock()
	for _, m := range x.members {
		earned = append(earned, m.EndTimer(x.Threshold)...)
	}
	x.mu.Unlock()
	if len(earned) == 0 {
		return nil
	}
	slices.Sort(earned)
	return x.store.Assign(nodeinfo.Assignment{Prefetch: slices.Compact(earned)})
}

var (
	requestsMetric = prometheus.NewDesc("huecache_exchange_requests_total", "Requests that an ISP has shared.",
		[]string{"isp"}, nil)
	pushesMetric = prometheus.NewDesc("huecache_exchange_pushes_total", "Contents pushed to an ISP.", []string{"isp"},
		nil)
	rowsMetric = prometheus.NewDesc("huecache_exchange_rows", "Contents with a count in this timer.",
		[]string{"isp"}, nil)
)

// Describe implements prometheus.Collector.
func (x *Exchange) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{requestsMetric, pushesMetric, rowsMetric} {
		out <- d
	}
}

// Collect implements prometheus.Collector.
func (x *Exchange) Collect(out chan<- prometheus.Metric) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for name, m := range x.members {
		out <- prometheus.MustNewConstMetric(requestsMetric, prometheus.CounterValue, float64(m.Requests), name)
		out <- prometheus.MustNewConstMetric(pushesMetric, prometheus.CounterValue, float64(m.Pushes), name)
		out <- prometheus.MustNewConstMetric(rowsMetric, prometheus.GaugeValue, float64(m.Rows()), name)
	}
}
