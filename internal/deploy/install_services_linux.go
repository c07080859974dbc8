package deploy

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"huecache/internal/poll"
)

// startTimeout is how long a service may take to answer. A cache first reads the index of its store.
const startTimeout = 2 * time.Minute

func isActive(ctx context.Context, name string) bool {
	return command(ctx, "systemctl", "is-active", "--quiet", name) == nil
}

func isEnabled(ctx context.Context, name string) bool {
	return command(ctx, "systemctl", "is-enabled", "--quiet", name) == nil
}

func (i *installer) startServices(ctx context.Context) error {
	if len(i.record.Pending) > 0 {
		if err := command(ctx, "systemctl", "daemon-reload"); err != nil {
			return err
		}
	}
	for _, s := range services {
		if i.has(s.mainFile) {
			if err := i.start(ctx, s); err != nil {
				return fmt.Errorf("%w; see 'journalctl -u %s'", err, s.name)
			}
		}
		delete(i.record.Pending, s.name)
		if err := i.record.save(); err != nil {
			return err
		}
	}
	return nil
}

// start has a service run with its current files, now and after a reboot.
func (i *installer) start(ctx context.Context, s service) error {
	if !isEnabled(ctx, s.name) {
		if err := command(ctx, "systemctl", "enable", s.name); err != nil {
			return err
		}
	}
	var verb, done string
	switch {
	case !isActive(ctx, s.name):
		verb, done = "restart", "started" // "start" would wait for a failed service's next attempt
	case i.record.Pending[s.name] == restart:
		verb, done = "restart", "restarted"
	case i.record.Pending[s.name] == reload:
		verb, done = "reload", "reloaded"
	}
	if verb != "" {
		if err := command(ctx, "systemctl", verb, s.name); err != nil {
			return err
		}
	}
	if err := i.awaitAnswer(ctx, s); err != nil {
		return err
	}
	if done != "" {
		i.did("%s %s", done, s.name)
	}
	return nil
}

// awaitAnswer waits until a service answers on its metrics port, or has exited. Any answer will do: a cache
// is not yet healthy if its controller's bundle has still to be installed.
func (i *installer) awaitAnswer(ctx context.Context, s service) error {
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 5 * time.Second}
	exited := false
	err := poll.Until(ctx, startTimeout, func() error {
		exited = !isActive(ctx, s.name)
		if exited || s.metricsPort == 0 {
			return nil
		}
		response, err := client.Get(localURL(i.manifest.Metrics, s.metricsPort, "/healthz"))
		if err != nil {
			return fmt.Errorf("%s does not answer: %w", s.name, err)
		}
		return response.Body.Close()
	})
	if exited {
		return fmt.Errorf("%s exits when it is started", s.name)
	}
	return err
}

// stopService also takes out of the kernel what a service leaves there for its next start.
func stopService(ctx context.Context, name string) error {
	if err := command(ctx, "systemctl", "disable", "--now", name); err != nil {
		return err
	}
	switch name {
	case switchService:
		return command(ctx, "/usr/bin/huecache", "switch", "--detach")
	case routesService:
		return command(ctx, "/usr/bin/huecache", "routes", "--remove")
	}
	return nil
}
