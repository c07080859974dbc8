package sim

import (
	"time"

	"huecache/internal/address"
	"huecache/internal/directory"
	"huecache/solver"
)

// connectionIdle is the silence after which a direct viewer's connection is taken to have ended.
const connectionIdle = time.Minute

// connection is a direct viewer's, which stays with the node that the switch chose for it.
type connection struct {
	server int
	used   time.Duration
	asked  map[int32]bool // objects
}

// connections guesses which requests share a connection, since a replay knows no clients.
// A viewer asks for no object twice, so a repeated request opens a new connection, and
// other requests at that node for that title follow the newest.
type connections struct {
	open  map[solver.Request]*connection
	swept time.Duration
}

// server returns the node that gets a direct viewer's request. steer is the switch's choice for a new connection.
func (c *connections) server(at solver.Request, object int32, now time.Duration, steer func() int) int {
	if now-c.swept > connectionIdle {
		c.swept = now
		for key, open := range c.open {
			if now-open.used > connectionIdle {
				delete(c.open, key)
			}
		}
	}
	open := c.open[at]
	if open == nil || open.asked[object] || now-open.used > connectionIdle {
		open = &connection{server: steer(), asked: map[int32]bool{}}
		if c.open == nil {
			c.open = map[solver.Request]*connection{}
		}
		c.open[at] = open
	}
	open.used, open.asked[object] = now, true
	return open.server
}

// serveDirect sends a viewer to the node that its switch picks, which treats it as any client.
func (o *online) serveDirect(node int, object int32, size int64) (server int, hit bool) {
	content := int(o.source.objects[object].content)
	at := solver.Request{Node: node, Content: content}
	first := o.connections.server(at, object, o.now, func() int { return o.steer(node, content) })
	server, hit = o.serveAt(first, idOf(node), object, size, false)
	if first == node {
		return server, hit
	}
	if server != first {
		o.tally.flow(first, server).copied += float64(size)
	} else if hit {
		o.tally.steeredHit(o.continued)
	}
	return first, hit
}

// steer is a switch's choice: a located title's entry, the plan's, or else its own node.
func (o *online) steer(node, content int) int {
	planned := address.AnyNode
	if o.planner.router != nil {
		if server, hit := o.planner.router.Route(node, content); hit {
			planned = idOf(server)
		}
	}
	location := o.located[o.planner.hash(content)]
	if entry := o.members[node].Vantage().Entry(&location, planned); entry != address.AnyNode {
		return nodeOf(entry)
	}
	return node
}

// locate is the controller, which hears a home's news at once.
func (o *online) locate(l directory.Location) {
	if before := o.located[l.Title]; !before.SteersLike(&l) {
		o.tally.titleChanges++
	}
	if l.Keepers == nil {
		delete(o.located, l.Title)
	} else {
		o.located[l.Title] = l
	}
}

// servePlannedDirect sends a viewer to the cache that the plan names. Its own node is not asked.
func (r *run) servePlannedDirect(node int, object int32, size int64) (int, bool) {
	content := int(r.source.objects[object].content)
	at := solver.Request{Node: node, Content: content}
	server := r.connections.server(at, object, r.now, func() int {
		server, _ := r.plannerOf[node].route(node, content)
		return server
	})
	hit := r.caches[server].Touch(object)
	if !hit {
		r.fetch(server, object, size, r.placedAt(server, object))
	} else if server != node {
		r.tally.steeredHit(r.continued)
	}
	return server, hit
}
