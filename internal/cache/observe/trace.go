package observe

import (
	"cmp"
	"context"
	"crypto/tls"
	"net/http"
	"net/http/httptrace"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

// maxSteps bounds the steps that are kept of one request. A long download has some for each part that it lacks.
const maxSteps = 32

// Trace records what one request waits for upstream. It is safe for concurrent use, since a fetch may
// outlive its client. A nil Trace records nothing.
type Trace struct {
	Start time.Time
	// Name returns the name of a node, or "".
	Name func(address.Node) string
	// KeepSteps asks for each step. Without it, only the peer and the sum of the waits are kept.
	KeepSteps bool

	mu     sync.Mutex
	peer   string
	waited time.Duration
	steps  []nodeinfo.Step
}

// Lookup records a question to a content's home.
func (t *Trace) Lookup(began time.Time) { t.addWait(nodeinfo.LookupStep, "", began, "") }

// Collapsed records a wait for the fetch of another request.
func (t *Trace) Collapsed(began time.Time) { t.addWait(nodeinfo.CollapsedStep, "", began, "") }

// AskedOrigin records a wait for the header of an origin's response. One of response and err is nil.
func (t *Trace) AskedOrigin(host string, began time.Time, response *http.Response, err error) {
	if t != nil {
		t.addWait(nodeinfo.OriginStep, host, began, resultOf(response, err))
	}
}

// AskedPeer is AskedOrigin for another cache. node is 0 if only its address is known.
func (t *Trace) AskedPeer(node address.Node, addr string, began time.Time, response *http.Response, err error) {
	if t == nil {
		return
	}
	name := cmp.Or(t.Name(node), addr)
	t.addWait(nodeinfo.PeerStep, name, began, resultOf(response, err))
	if err == nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.peer = cmp.Or(t.peer, name)
	}
}

func resultOf(response *http.Response, err error) string {
	switch {
	case response != nil && err != nil:
		return strconv.Itoa(response.StatusCode) + ": " + err.Error()
	case response != nil:
		return strconv.Itoa(response.StatusCode)
	case err != nil:
		return err.Error()
	}
	return ""
}

func (t *Trace) addWait(kind, server string, began time.Time, result string) {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.waited += time.Since(began)
	t.addStep(kind, server, began, result)
}

// addStep needs mu.
func (t *Trace) addStep(kind, server string, began time.Time, result string) {
	if t.KeepSteps && len(t.steps) < maxSteps {
		t.steps = append(t.steps, nodeinfo.Step{
			Kind: kind, Server: server, Result: result,
			StartMS: Milliseconds(began.Sub(t.Start)), DurationMS: Milliseconds(time.Since(began)),
		})
	}
}

// Milliseconds converts a duration, to the microsecond.
func Milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// WatchDials returns a context under which the steps of opening a connection are recorded.
func (t *Trace) WatchDials(ctx context.Context) context.Context {
	if t == nil || !t.KeepSteps {
		return ctx
	}
	began := map[string]time.Time{} // several addresses may be dialled at once
	begin := func(kind, server string) {
		t.mu.Lock()
		defer t.mu.Unlock()
		began[kind+server] = time.Now()
	}
	end := func(kind, server string, err error) {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.addStep(kind, server, began[kind+server], resultOf(nil, err))
	}
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		DNSStart:          func(httptrace.DNSStartInfo) { begin(nodeinfo.DNSStep, "") },
		DNSDone:           func(info httptrace.DNSDoneInfo) { end(nodeinfo.DNSStep, "", info.Err) },
		ConnectStart:      func(_, addr string) { begin(nodeinfo.ConnectStep, addr) },
		ConnectDone:       func(_, addr string, err error) { end(nodeinfo.ConnectStep, addr, err) },
		TLSHandshakeStart: func() { begin(nodeinfo.TLSStep, "") },
		TLSHandshakeDone:  func(_ tls.ConnectionState, err error) { end(nodeinfo.TLSStep, "", err) },
	})
}

// WatchOrigin returns a transport that records each request as AskedOrigin does.
func (t *Trace) WatchOrigin(next http.RoundTripper) http.RoundTripper {
	if t == nil {
		return next
	}
	return promhttp.RoundTripperFunc(func(request *http.Request) (*http.Response, error) {
		began := time.Now()
		response, err := next.RoundTrip(request)
		t.AskedOrigin(request.Host, began, response, err)
		return response, err
	})
}

// Upstream returns the first cache that has supplied bytes, or "", and the sum of the waits.
func (t *Trace) Upstream() (peer string, waited time.Duration) {
	if t == nil {
		return "", 0
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.peer, t.waited
}

// Steps returns the steps so far, in the order in which they began.
func (t *Trace) Steps() []nodeinfo.Step {
	t.mu.Lock()
	defer t.mu.Unlock()
	steps := append([]nodeinfo.Step{}, t.steps...)
	slices.SortStableFunc(steps, func(a, b nodeinfo.Step) int {
		return cmp.Or(cmp.Compare(a.StartMS, b.StartMS), cmp.Compare(b.DurationMS, a.DurationMS))
	})
	return steps
}
