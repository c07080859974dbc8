package rig

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"
)

// RequestTimeout bounds one request. It is long for a busy machine.
const RequestTimeout = 2 * time.Minute

// Client fetches an origin's objects through any server, and checks every body.
// It is safe for concurrent use.
type Client struct {
	// HTTP may also be used for requests that need no check.
	HTTP   *http.Client
	origin *Origin
}

// Dial opens a connection, as lab.Host.DialContext does.
type Dial = func(ctx context.Context, network, addr string) (net.Conn, error)

// NewClient returns a client that keeps its connections open.
func NewClient(origin *Origin, dial Dial) *Client {
	transport := &http.Transport{DialContext: dial, MaxIdleConnsPerHost: 64, DisableCompression: true}
	return &Client{HTTP: &http.Client{Transport: transport, Timeout: RequestTimeout}, origin: origin}
}

// WithoutKeepAlive makes the client open a connection for each request, and returns it.
func (c *Client) WithoutKeepAlive() *Client {
	c.HTTP.Transport.(*http.Transport).DisableKeepAlives = true
	return c
}

// Result is what became of one request.
type Result struct {
	// Node names the node that was asked, if the caller sets it.
	Node, Path string
	Began      time.Time
	Took       time.Duration
	// Err is nil for a 200 whose body is one whole version of the object, and not a purged one.
	Err error
	// Corrupt says that a 200 had bytes of no version, or ended cleanly without all of them.
	Corrupt bool
	// Version is that of the body. Stale says that the origin had a later one when the request began.
	Version int
	Stale   bool
	// Status and Header are the response's, if there was one, and CacheStatus is its Cache-Status field.
	Status      int
	Header      http.Header
	CacheStatus string
}

func (r Result) String() string {
	return fmt.Sprintf("%s from %s at %s, after %v: version %d, Cache-Status %q, error %v",
		r.Path, r.Node, r.Began.Format("15:04:05.000"), r.Took, r.Version, r.CacheStatus, r.Err)
}

// Get asks a server, such as http://[::1]:8080, for a path. Each of fields is a header line.
func (c *Client) Get(ctx context.Context, server, path string, fields ...string) (r Result) {
	r = Result{Path: path, Began: time.Now()}
	defer func() { r.Took = time.Since(r.Began) }()
	request, err := newRequest(ctx, server+path, fields)
	if err != nil {
		r.Err = err
		return r
	}
	object := ObjectAt(request.URL.Path)
	before := c.origin.history(object.Path)
	response, err := c.HTTP.Do(request)
	if err != nil {
		r.Err = err
		return r
	}
	defer response.Body.Close()
	r.Status = response.StatusCode
	r.Header = response.Header
	r.CacheStatus = strings.Join(response.Header["Cache-Status"], ", ")
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 200)) // the status is error enough
		r.Err = fmt.Errorf("%s: %s", response.Status, strings.TrimSpace(string(text)))
		return r
	}
	r.Version, r.Err = object.Identify(response.Body, c.origin.Version(object.Path))
	r.Corrupt = errors.Is(r.Err, ErrCorrupt)
	r.Stale = !r.Corrupt && r.Version < before.latest
	if r.Stale && r.Version < before.purgedBefore {
		r.Err = errors.Join(r.Err, fmt.Errorf("a purge had confirmed version %d", before.purgedBefore))
	}
	return r
}

func newRequest(ctx context.Context, url string, fields []string) (*http.Request, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		if name == "Host" {
			request.Host = value
		} else {
			request.Header.Add(name, value)
		}
	}
	return request, nil
}
