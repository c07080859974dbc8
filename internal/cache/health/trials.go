package health

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"huecache/internal/cache/observe"
)

const (
	// suspectAfter is the wait for a response's header after which its server is tried.
	suspectAfter = 250 * time.Millisecond
	// recheckEvery is the least time between two trials of one server.
	recheckEvery = time.Second
	// retryFor is how long an unreachable server is tried after the last request that wanted it.
	retryFor = 10 * time.Minute
	// maxTrials bounds the servers on trial at one time: intercepted clients choose their servers.
	maxTrials = 1024
)

// trials is a transport that learns from real requests. One that is slow or fails starts a trial
// of its server: a new connection. Only a trial's failure marks the server as unreachable, so a
// slow server is not taken for a lost one. Trials go on in the background until one succeeds.
// K identifies a server. It is safe for concurrent use.
type trials[K comparable] struct {
	next    http.RoundTripper
	running context.Context
	meter   *observe.Meter
	// serverOf returns a request's server, and the host:port to try.
	serverOf func(*http.Request) (server K, addr string)
	// try bounds its own time.
	try func(ctx context.Context, server K, addr string) error

	mu      sync.Mutex
	ongoing map[K]*trial
}

type trial struct {
	err    error     // of the last attempt
	wanted time.Time // when a request last needed the server
}

// RoundTrip implements http.RoundTripper.
func (t *trials[K]) RoundTrip(r *http.Request) (*http.Response, error) {
	slow := time.AfterFunc(suspectAfter, func() { t.suspect(r) })
	response, err := t.next.RoundTrip(r)
	slow.Stop()
	if err != nil && !errors.Is(context.Cause(r.Context()), context.Canceled) {
		t.suspect(r)
	}
	return response, err
}

// suspect puts a request's server on trial.
func (t *trials[K]) suspect(r *http.Request) {
	server, addr := t.serverOf(r)
	t.mu.Lock()
	defer t.mu.Unlock()
	if known := t.ongoing[server]; known != nil {
		known.wanted = time.Now()
		return
	}
	if len(t.ongoing) >= maxTrials {
		t.meter.Reached(observe.Trials)
		return
	}
	if t.ongoing == nil {
		t.ongoing = map[K]*trial{}
	}
	t.ongoing[server] = &trial{wanted: time.Now()}
	go t.run(server, addr, t.ongoing[server])
}

func (t *trials[K]) run(server K, addr string, own *trial) {
	for again := true; again; {
		began := time.Now()
		err := t.try(t.running, server, addr)
		t.mu.Lock()
		own.err = err
		t.mu.Unlock()
		select {
		case <-t.running.Done():
			return
		case <-time.After(time.Until(began.Add(recheckEvery))):
		}
		t.mu.Lock()
		again = own.wanted.After(began) || err != nil && time.Since(own.wanted) < retryFor
		if !again {
			delete(t.ongoing, server)
		}
		t.mu.Unlock()
	}
}

// failure returns why a server is unreachable, or nil. The caller wants that server, so its trials go on.
func (t *trials[K]) failure(server K) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	known := t.ongoing[server]
	if known == nil || known.err == nil {
		return nil
	}
	known.wanted = time.Now()
	return known.err
}

// failed reports whether a server is unreachable, and does not prolong its trials.
func (t *trials[K]) failed(server K) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	known := t.ongoing[server]
	return known != nil && known.err != nil
}
