package fetch

import "sync/atomic"

// maxIdleWorkers bounds the goroutines that wait for another fetch.
const maxIdleWorkers = 64

// workers runs fetches, each in a goroutine of its own. A goroutine stays for the next fetch, since
// growing a new one's stack to the depth of TLS takes a twentieth of a remote hit's time.
type workers struct {
	next chan *Fetch
	idle atomic.Int32
}

// start never waits. The caller holds the fetcher's mu.
func (w *workers) start(f *Fetch) {
	if w.next == nil {
		w.next = make(chan *Fetch)
	}
	select {
	case w.next <- f:
	default:
		go w.work(f)
	}
}

func (w *workers) work(f *Fetch) {
	stopped := f.fetcher.Running.Done()
	for f != nil {
		f.run()
		f = w.await(stopped)
	}
}

// await returns the next fetch, or nil if the goroutine is not needed.
func (w *workers) await(stopped <-chan struct{}) *Fetch {
	idle := w.idle.Add(1)
	defer w.idle.Add(-1)
	if idle > maxIdleWorkers {
		return nil
	}
	select {
	case f := <-w.next:
		return f
	case <-stopped:
		return nil
	}
}
