//go:build linux

package cluster

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"huecache/internal/lab"
	"huecache/internal/measure/rig"
)

// newClient returns a client on a host for requests that need no check.
func newClient(h *lab.Host) *http.Client {
	return rig.NewClient(nil, h.DialContext).WithoutKeepAlive().HTTP
}

// Result is what became of one request.
type Result = rig.Result

// Get asks a node for a path on a new connection, and checks the body. Each of
// fields is a header line. It may be called from any goroutine.
func (c *Cluster) Get(n *Node, path string, fields ...string) Result {
	return c.get(context.Background(), n, path, fields)
}

func (c *Cluster) get(ctx context.Context, n *Node, path string, fields []string) Result {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	r := c.client.Get(ctx, n.URL(), path, fields...)
	r.Node = n.Name
	return r
}

// Post sends a node an unsafe request for a path, on which the origin publishes a new version.
func (c *Cluster) Post(n *Node, path string) error {
	response, err := c.client.HTTP.Post(n.URL()+path, "text/plain", strings.NewReader("change"))
	if err != nil {
		return err
	}
	response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("POST %s at %s: %s", path, n.Name, response.Status)
	}
	return nil
}
