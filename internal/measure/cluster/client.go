//go:build linux

package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"huecache/internal/measure/lab"
)

func newClient(h *lab.Host) *http.Client {
	return &http.Client{Transport: &http.Transport{DialContext: h.DialContext, DisableKeepAlives: true}}
}

// Result is what became of one request.
type Result struct {
	Node, Path string
	Began      time.Time
	Took       time.Duration
	// Err is nil for a 200 whose body is one whole version of the object, and none that Change has purged.
	Err error
	// Corrupt says that a 200 had bytes of no version, or ended cleanly without all of them.
	Corrupt bool
	// Version is that of the body. Stale says that the origin had a later one when the request began.
	Version int
	Stale   bool
	// CacheStatus is the response's Cache-Status field.
	CacheStatus string
}

func (r Result) String() string {
	return fmt.Sprintf("%s from %s at %s, after %v: version %d, Cache-Status %q, error %v",
		r.Path, r.Node, r.Began.Format("15:04:05.000"), r.Took, r.Version, r.CacheStatus, r.Err)
}

// Get asks a node for a path on a new connection, and checks the body. Each of
// fields is a header line. It may be called from any goroutine.
func (c *Cluster) Get(n *Node, path string, fields ...string) Result {
	return c.get(context.Background(), n, path, fields)
}

func (c *Cluster) get(ctx context.Context, n *Node, path string, fields []string) (r Result) {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	r = Result{Node: n.Name, Path: path, Began: time.Now()}
	latest := c.Origin.Version(path)
	purged, _ := c.purged.LoadOrStore(path, 0)
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, n.URL()+path, nil)
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		request.Header.Add(name, value)
	}
	response, err := c.client.Do(request)
	r.Took, r.Err = time.Since(r.Began), err
	if err != nil {
		return r
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	r.Took, r.Err, r.CacheStatus = time.Since(r.Began), err, strings.Join(response.Header["Cache-Status"], ", ")
	if response.StatusCode != http.StatusOK {
		r.Err = fmt.Errorf("%s: %.200s", response.Status, body)
		return r
	}
	r.Version, r.Corrupt = identify(path, body, err == nil, c.Origin.Version(path))
	if r.Corrupt {
		r.Err = errors.Join(err, fmt.Errorf("its %d bytes are those of no version", len(body)))
	}
	r.Stale = !r.Corrupt && r.Version < latest
	if r.Stale && r.Version < purged.(int) {
		r.Err = errors.Join(err, fmt.Errorf("a purge had confirmed version %d", purged))
	}
	return r
}

// identify finds the version that a body is, or that a broken one begins.
func identify(path string, body []byte, whole bool, latest int) (version int, corrupt bool) {
	for version := latest; version >= 0; version-- {
		if want := Body(path, version); bytes.HasPrefix(want, body) && (!whole || len(want) == len(body)) {
			return version, false
		}
	}
	return 0, true
}

// Post sends a node an unsafe request for a path, on which the origin publishes a new version.
func (c *Cluster) Post(n *Node, path string) error {
	response, err := c.client.Post(n.URL()+path, "text/plain", strings.NewReader("change"))
	if err != nil {
		return err
	}
	response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("POST %s at %s: %s", path, n.Name, response.Status)
	}
	return nil
}
