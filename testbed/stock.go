//go:build linux

package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"huecache/cache"
	"huecache/examples/nginx"
	"huecache/internal/address"
	"huecache/internal/cache/agent"
	"huecache/internal/cache/stock"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/poll"
)

const stockWorkload = "zipf:alpha=0.9,contents=150,requests=800,size=24KB"

// stockCache is nginx with its agent.
type stockCache struct {
	*stock.Node
	at    *node
	log   string
	nginx *exec.Cmd
}

// runStock replays the requests three times: without a plan, under the plan
// that the controller makes from that pass, and with one nginx gone.
func runStock(ctx context.Context, c *Config) (*Result, error) {
	if len(c.Topology.Nodes) < 2 {
		return nil, errors.New("the stock-cache scenario needs a topology of two nodes or more")
	}
	if err := needPrograms("nginx", "nginx"); err != nil {
		return nil, err
	}
	c.Workload = cmp.Or(c.Workload, stockWorkload)
	s, err := c.script()
	if err != nil {
		return nil, err
	}
	total := float64(s.catalogueBytes())
	n, err := newNetwork(ctx, c, setup{capacity: int64(cmp.Or(c.Capacity.Of(total), 2*defaultShare*total))})
	if err != nil {
		return nil, err
	}
	defer n.close()
	stocks, err := n.startMixedCaches(ctx)
	if err != nil {
		return nil, err
	}
	var t tally
	if err := n.planFromLogs(ctx, s, stocks, &t); err != nil {
		return nil, err
	}
	before := n.origin.Fetches("/")
	if err := n.replay(ctx, "replaying under the plan", s, &t, nil); err != nil {
		return nil, err
	}
	figures := map[string]float64{"nginx_nodes": float64(len(stocks)), "origin_requests_before_plan": float64(before)}
	figures["origin_requests_under_plan"] = float64(n.origin.Fetches("/") - before)
	if err := n.stopNginx(ctx, s, stocks[0], &t); err != nil {
		return nil, err
	}
	for _, nginx := range stocks {
		stats := nginx.Stats()
		nginx.at.earlier = append(nginx.at.earlier, cache.Stats(stats))
		figures["nginx_local_hits"] += float64(stats.LocalHits)
		figures["nginx_remote_hits"] += float64(stats.RemoteHits)
	}
	r, err := n.result(ctx, &t)
	if err == nil {
		r.Figures = figures
	}
	return r, err
}

func (n *network) startMixedCaches(ctx context.Context) (stocks []*stockCache, _ error) {
	if err := n.startController(); err != nil {
		return nil, err
	}
	for _, at := range n.nodes {
		n.Progress("starting caches", at.index, len(n.nodes))
		if at.index%2 == 1 {
			if err := n.startCache(at); err != nil {
				return nil, err
			}
			continue
		}
		s, err := n.startStock(ctx, at)
		if err != nil {
			return nil, fmt.Errorf("start nginx at %s: %w", at.name, err)
		}
		stocks = append(stocks, s)
	}
	return stocks, n.settle(ctx)
}

// planFromLogs rotates every log in the middle of a pass, and plans once the
// controller has heard of each request.
func (n *network) planFromLogs(ctx context.Context, s *script, stocks []*stockCache, t *tally) error {
	half := len(s.requests) / 2
	if err := n.replay(ctx, "replaying without a plan", &script{s.objects, s.requests[:half]}, t, nil); err != nil {
		return err
	}
	for _, cache := range stocks {
		if err := errors.Join(os.Rename(cache.log, cache.log+".1"),
			cache.nginx.Process.Signal(syscall.SIGUSR1)); err != nil {
			return err
		}
	}
	rest := &script{s.objects, s.requests[half:]}
	if err := n.replay(ctx, "replaying after rotating the logs", rest, t, nil); err != nil {
		return err
	}
	err := poll.Until(ctx, patience, func() error {
		if heard := n.controller.Status().Control.Requests; heard != int64(len(s.requests)-t.failed) {
			return fmt.Errorf("the controller has heard of %d of %d requests", heard, len(s.requests))
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := n.controller.Replan(ctx); err != nil {
		return err
	}
	return n.settle(ctx)
}

// stopNginx leaves its agent running, and replays the other nodes' requests.
func (n *network) stopNginx(ctx context.Context, s *script, victim *stockCache, t *tally) error {
	if err := victim.nginx.Process.Signal(syscall.SIGQUIT); err != nil {
		return err
	}
	err := poll.Until(ctx, patience, func() error {
		if state := n.controller.Status().Nodes[victim.at.index].State; state != "down" {
			return fmt.Errorf("%s is still %s without its nginx", victim.at.name, state)
		}
		return nil
	})
	if err != nil {
		return err
	}
	rest := &script{objects: s.objects}
	for _, r := range s.requests[:len(s.requests)/4] {
		if int(r.node) != victim.at.index {
			rest.requests = append(rest.requests, r)
		}
	}
	return n.replay(ctx, "replaying with one nginx gone", rest, t, nil)
}

// nginxMain puts the example into a whole configuration that writes below its prefix only.
const nginxMain = `daemon off; user root; pid nginx.pid; error_log error.log; events {}
http {
client_body_temp_path body; proxy_temp_path proxy;
fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
access_log off; server_names_hash_bucket_size 128;
%s
}
`

func (n *network) startStock(ctx context.Context, at *node) (_ *stockCache, err error) {
	dir := filepath.Join(n.lab.Dir, fmt.Sprint("nginx-", at.id))
	s := &stockCache{
		at: at, log: filepath.Join(dir, "access.log"),
		nginx: exec.Command("nginx", "-p", dir, "-e", "error.log", "-c", "nginx.conf"),
	}
	// The topology's name could be anything, and goes into a configuration file.
	name := fmt.Sprint("nginx", at.id)
	example := strings.NewReplacer(
		"origin.example.net", strings.TrimPrefix(originURL, "http://"), "tokyo", name, "max_size=10g",
		fmt.Sprint("max_size=", n.capacity),
		"/var/cache/nginx/huecache", "store", "/var/log/nginx/huecache.log", "access.log",
	).Replace(nginx.Example)
	if err := errors.Join(os.Mkdir(dir, 0o700),
		os.WriteFile(filepath.Join(dir, "nginx.conf"), fmt.Appendf(nil, nginxMain, example), 0o600)); err != nil {
		return nil, err
	}
	logger := n.Logger.With("agent", at.name)
	s.Node, err = stock.New(stock.Config{
		Name: name, Logs: []stock.Log{{Origin: originURL, Path: s.log}}, Capacity: n.capacity,
		Probe: fmt.Sprintf("http://127.0.0.1:%d/healthz", peerPort), Dial: at.cacheHost.DialContext, Logger: logger,
		Join: func(site address.Site) error {
			return at.cacheHost.Do(func() error { return hostnet.ServeSite(site, "eth0") })
		},
	})
	if err != nil {
		return nil, err
	}
	n.background("log "+at.name, func(ctx context.Context) error { s.Run(ctx); return nil })
	if err := n.rig.Serve(at.cacheHost, "127.0.0.1:8090", s.Node); err != nil {
		return nil, err
	}
	if err := at.cacheHost.Start(s.nginx); err != nil {
		return nil, err
	}
	if err := poll.Until(ctx, patience, s.Health); err != nil {
		complaints, _ := os.ReadFile(filepath.Join(dir, "error.log"))
		return nil, fmt.Errorf("%w: %.500s", err, complaints)
	}
	link, err := agent.New(agent.Config{
		Name: at.name, Controllers: []string{n.controllerAddr}, Dial: n.dialControl, Logger: logger,
	}, s.Node)
	if err != nil {
		return nil, err
	}
	n.background("agent "+at.name, func(ctx context.Context) error { link.Run(ctx); return nil })
	return s, nil
}
