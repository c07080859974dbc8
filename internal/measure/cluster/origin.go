//go:build linux

package cluster

import (
	"io"

	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/rig"
)

// OriginURL is the origin, as the caches know it.
const OriginURL = "http://[2001:db8::80]"

// Object gives the path of an object of a size in bytes. Any other path has 64 KiB.
func Object(name string, size int) string { return rig.NewObject(name, int64(size)).Path }

// Body is one version of the object at a path.
func Body(path string, version int) []byte {
	return labtest.Must(io.ReadAll(rig.ObjectAt(path).Body(version)))
}

// Origin is the cluster's origin, and the host that it runs on.
type Origin struct {
	rig.Origin
	Host *lab.Host
}

func (c *Cluster) startOrigin() {
	c.t.Helper()
	c.Origin = &Origin{Host: c.plug("origin", OriginAddr).Host}
	c.check(c.rig.Serve(c.Origin.Host, "[::]:80", &c.Origin.Origin))
}
