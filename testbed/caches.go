//go:build linux

package testbed

import (
	"context"
	"fmt"
	"net"
	"path/filepath"

	"huecache/cache"
	"huecache/internal/measure/rig"
)

// Every cache has a namespace of its own, so all use the same ports.
const (
	clientPort = 8080
	peerPort   = 8081
	hotMemory  = 16 << 20
)

// startCache starts a node's cache, on the store that it had. With a controller it
// joins the network; without one it works alone, on another store.
func (n *network) startCache(at *node) error {
	running, crash := context.WithCancel(context.Background())
	alone := n.controllerAddr == ""
	config := cache.Config{
		Name: at.name, Origins: []string{originURL}, Interface: "eth0", Logger: n.Logger.With("cache", at.name),
		Dir:      filepath.Join(n.lab.Dir, fmt.Sprintf("cache-%d-%t", at.id, alone)),
		Capacity: n.capacity, Memory: hotMemory,
		Listen: fmt.Sprintf("[::]:%d", clientPort), PeerListen: fmt.Sprintf("[::]:%d", peerPort),
		Hooks: cache.Hooks{
			Dial: at.cacheHost.DialContext, DialController: n.dialControl, Resolve: n.resolve,
			InNamespace:  at.cacheHost.Do,
			WrapListener: func(l net.Listener) net.Listener { return rig.Crashing(running, l) },
		},
	}
	if !alone {
		config.Controllers = []string{n.controllerAddr}
	}
	if n.cache != nil {
		n.cache(at, &config)
	}
	c, err := cache.New(config)
	if err != nil {
		crash()
		return err
	}
	stop := n.background("cache "+at.name, func(stopped context.Context) error {
		// Closing, unlike the end of Run's context, gives the controller no notice.
		closed := make(chan error, 1)
		context.AfterFunc(stopped, func() {
			crash()
			closed <- c.Close()
		})
		if err := c.Run(context.Background()); err != nil && stopped.Err() == nil {
			n.Logger.Error("cache "+at.name+" failed", "error", err)
		}
		return <-closed
	})
	at.cache = c
	at.killCache = func() {
		stop()
		at.earlier = append(at.earlier, c.Stats())
		at.cache = nil
		at.killCache = nil
	}
	return nil
}

func (n *network) startCaches() error {
	for _, at := range n.nodes {
		if err := n.startCache(at); err != nil {
			return fmt.Errorf("start the cache of %s: %w", at.name, err)
		}
	}
	return nil
}
