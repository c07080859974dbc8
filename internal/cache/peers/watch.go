package peers

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"sync"
	"time"
)

const (
	// suspectAfter is the wait for a response's header after which the way to its server is tried.
	suspectAfter = 250 * time.Millisecond
	// recheckEvery is the least time between two trials of one server.
	recheckEvery = time.Second
	// watchFor is how long a broken way is tried after the last request that wanted it.
	watchFor = 10 * time.Minute
	// maxWatched bounds the trials at one time: intercepted clients choose their servers.
	maxWatched = 1024
)

// Watch is a transport that learns from real requests. One that is slow or fails starts a
// trial of its address, and only a trial's failure marks the way as broken, so a slow server
// is not taken for a lost one. Trials go on in the background until one succeeds.
// Set the exported fields before the first use. It is safe for concurrent use.
type Watch[K comparable] struct {
	http.RoundTripper
	Running context.Context
	// Target returns the way that a request takes, and the host:port to try.
	Target func(*http.Request) (way K, addr string)
	// Try bounds its own time.
	Try func(ctx context.Context, way K, addr string) error

	mu     sync.Mutex
	trials map[K]*trial
}

type trial struct {
	err    error
	wanted time.Time
}

// RoundTrip implements http.RoundTripper.
func (w *Watch[K]) RoundTrip(r *http.Request) (*http.Response, error) {
	slow := time.AfterFunc(suspectAfter, func() { w.suspect(r) })
	response, err := w.RoundTripper.RoundTrip(r)
	slow.Stop()
	if err != nil && !errors.Is(context.Cause(r.Context()), context.Canceled) {
		w.suspect(r)
	}
	return response, err
}

func (w *Watch[K]) suspect(r *http.Request) {
	way, addr := w.Target(r)
	w.mu.Lock()
	defer w.mu.Unlock()
	if t := w.trials[way]; t != nil {
		t.wanted = time.Now()
	} else if len(w.trials) < maxWatched {
		if w.trials == nil {
			w.trials = map[K]*trial{}
		}
		t = &trial{wanted: time.Now()}
		w.trials[way] = t
		go w.try(way, addr, t)
	}
}

func (w *Watch[K]) try(way K, addr string, t *trial) {
	for again := true; again; {
		began := time.Now()
		err := w.Try(w.Running, way, addr)
		w.mu.Lock()
		t.err = err
		w.mu.Unlock()
		select {
		case <-w.Running.Done():
			return
		case <-time.After(time.Until(began.Add(recheckEvery))):
		}
		w.mu.Lock()
		again = t.wanted.After(began) || err != nil && time.Since(t.wanted) < watchFor
		if !again {
			delete(w.trials, way)
		}
		w.mu.Unlock()
	}
}

// Broken returns why a way that a request wants is broken, or nil.
func (w *Watch[K]) Broken(way K) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	t := w.trials[way]
	if t == nil || t.err == nil {
		return nil
	}
	t.wanted = time.Now()
	return t.err
}

// AllBroken returns each broken way, and why.
func (w *Watch[K]) AllBroken() map[K]error {
	w.mu.Lock()
	defer w.mu.Unlock()
	all := map[K]error{}
	for way, t := range w.trials {
		all[way] = t.err
	}
	maps.DeleteFunc(all, func(_ K, err error) bool { return err == nil })
	return all
}
