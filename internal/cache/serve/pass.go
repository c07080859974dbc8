package serve

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"
	"sync"
	"time"

	"huecache/internal/cache/fetch"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/origin"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/upstream"
)

var (
	safeMethods = []string{http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace}

	errCovered = errors.New("the stored response stands in for the origin's error")
)

// pass relays a request to the origin as it is, and stores nothing. reason is the
// value of fwd in Cache-Status.
func (r *request) pass(reason string) result {
	if r.role == background {
		return done
	}
	if r.OnlyIfCached() {
		return r.fail(http.StatusGatewayTimeout, fetch.ErrNotStored.Error())
	}
	ctx := r.trace().WatchDials(origin.For(r.in.Context(), r.target))
	logsIn := semantics.LogsInConnection(r.in.Header)
	if logsIn {
		ctx = upstream.ForClient(ctx, ctx.Value(connectionKey{}))
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	body := &upload{connection: http.NewResponseController(r.ResponseWriter), idleTimeout: r.handler.IdleTimeout}
	defer body.end()
	// A HEAD that misses is relayed, where a GET would have reached serveStaleOnError.
	mayCover := r.in.Method == http.MethodHead && semantics.Holds(r.in.Header, nil)
	answer := &relayed{request: r}
	proxy := httputil.ReverseProxy{
		Transport:     r.trace().WatchOrigin(r.handler.Fetcher.ToOrigin),
		FlushInterval: -1, ErrorLog: log.New(io.Discard, "", 0),
		Rewrite: func(p *httputil.ProxyRequest) {
			out := p.Out
			out.URL, out.Host = r.target.Upstream()
			out.Header = r.forwarded().Clone()
			out.Close = logsIn // for a transport that knows nothing of logins, such as that to a proxy
			if isUpgrade(p.In) {
				out.Header.Set("Connection", "Upgrade")
				out.Header.Set("Upgrade", p.In.Header.Get("Upgrade"))
			}
			if out.Body != nil {
				// Or net/http discards the rest of the upload when the answer starts. HTTP/2 needs no telling.
				_ = body.connection.EnableFullDuplex()
				body.ReadCloser, out.Body = out.Body, body
			}
		},
		ModifyResponse: func(response *http.Response) error {
			if status := response.StatusCode; mayCover && semantics.ServerError(status) && r.coversError(status) {
				return errCovered
			}
			if response.StatusCode == http.StatusProxyAuthRequired {
				return fetch.ErrProxyLogin
			}
			if response.StatusCode != http.StatusSwitchingProtocols {
				fetch.CleanResponse(response.Header, r.handler.Now())
				answer.Reader = r.handler.Fetcher.OriginBody(response.Body, r.target.Account(), cancel)
				answer.body, response.Body = response.Body, answer
			} else {
				r.status = response.StatusCode // the proxy writes this header past the writer
				r.usage.begin()
			}
			r.usage.notCached(r.whyPassed(response))
			r.learn(response)
			if logsIn && response.StatusCode != http.StatusUnauthorized && r.in.ProtoMajor == 1 && !isUpgrade(r.in) {
				response.Header.Set("Connection", "close") // the login has ended with the origin's connection
			}
			if response.Header["Content-Type"] == nil {
				r.Header()["Content-Type"] = nil // or net/http guesses one
			}
			r.sign(response.Header, observe.Origin, fmt.Sprintf("fwd=%s; fwd-status=%d", reason, response.StatusCode))
			return nil
		},
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) {
			covered := errors.Is(err, errCovered) || mayCover && r.coversError(0)
			answered := covered && respondStale(r)
			if !answered {
				r.failUpstream(err)
			}
		},
	}
	aborted := true // the proxy panics at a broken body
	defer func() {
		if aborted {
			r.noteCut(answer.err)
		}
	}()
	proxy.ServeHTTP(r, r.in.WithContext(ctx))
	aborted = false
	return done
}

// learn applies what a relayed response says about the store.
func (r *request) learn(response *http.Response) {
	status, o := response.StatusCode, r.stored
	switch {
	case !slices.Contains(safeMethods, r.in.Method):
		if status < http.StatusBadRequest {
			invalidate(r, response.Header)
		}
	case o == nil && r.in.Method == http.MethodGet:
		r.handler.Fetcher.Relayed(r.target.Key, r.forwarded(), response)
	case o == nil || r.traits&hasCredentials != 0:
	case status == http.StatusNotFound, status == http.StatusGone:
		if status != o.Status {
			r.handler.Index.Drop(o)
		}
	case status == http.StatusOK, status == http.StatusPartialContent:
		// Another coding has another tag, and may still be the same version (RFC 9111 section 4.3.5).
		if response.Header.Get("Content-Encoding") == o.Header.Get("Content-Encoding") &&
			(o.Status >= http.StatusMultipleChoices || semantics.Contradicts(response.Header, o.Header)) {
			r.handler.Index.Drop(o)
		}
	}
}

// relayed is the body of a response that passes through.
type relayed struct {
	io.Reader
	body    io.Closer
	request *request
	err     error // of the last read
}

func (b *relayed) Read(p []byte) (n int, err error) {
	n, b.err = b.Reader.Read(p)
	return n, b.err
}

// Close may wait for the end of an upload, so the client gets its answer first.
func (b *relayed) Close() error {
	if r := b.request; r.in.ContentLength != 0 && r.status != 0 {
		r.SendBuffered()
	}
	return b.body.Close()
}

// upload is a request body whose client may be silent for only so long.
type upload struct {
	io.ReadCloser
	idleTimeout time.Duration

	mu         sync.Mutex
	connection *http.ResponseController // nil once the handler has returned, which a Read may outlast
}

func (u *upload) Read(p []byte) (int, error) {
	u.setDeadline(time.Now().Add(u.idleTimeout))
	n, err := u.ReadCloser.Read(p)
	if err == io.EOF {
		u.setDeadline(time.Time{})
	}
	return n, err
}

func (u *upload) setDeadline(t time.Time) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.connection != nil {
		_ = u.connection.SetReadDeadline(t) // where that is not supported, the caller's server sets the limits
	}
}

func (u *upload) end() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.connection = nil
}

func isUpgrade(r *http.Request) bool { return strings.EqualFold(r.Header.Get("Upgrade"), "websocket") }
