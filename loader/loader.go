//go:build linux

// Package loader turns a Linux host into a switch. It attaches the XDP pipeline,
// pins it so that it outlives the process, keeps its next hops in line with the
// kernel's routes, and serves its tables over P4Runtime.
//
// Start with Open in loader.go. follower.go has the loop that follows the kernel, and
// resolver.go finds the next hops of a node's pool.
package loader

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"

	"google.golang.org/grpc"

	"huecache/internal/daemon"
	"huecache/internal/dataplane/capture"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/xdp"
)

// DefaultPinDir is where a switch keeps its maps and links.
const DefaultPinDir = "/sys/fs/bpf/huecache"

// Config describes a switch. Only Interfaces is required.
type Config struct {
	// Interfaces are those that requests arrive on or leave by.
	Interfaces []string
	// Mode is "auto", "native" or "generic".
	Mode string
	// PinDir is a directory in a BPF filesystem.
	PinDir string
	// ContentEntries and Flows size the content and pin tables. Zero keeps the
	// pinned size, or else takes the default.
	ContentEntries, Flows int
	// LocalCache says that the node's cache runs on this host.
	LocalCache bool
	// ProbeMTU measures the path to each node with ICMPv6 echoes, and keeps tunnels
	// within the smallest. It needs CAP_NET_RAW.
	ProbeMTU bool
	// CountStages also counts pinned packets by the stage that matches them, which slows those packets.
	CountStages bool
	// DeviceID is the P4Runtime device; zero means 1.
	DeviceID uint64
	Logger   *slog.Logger
}

// Switch is an attached pipeline.
type Switch struct {
	config   Config
	datapath *xdp.Datapath
	follower *follower
	// stopCaptures ends a capture that is running, and takes no more.
	stopCaptures func()
}

// Open attaches the pipeline in the calling thread's network namespace. Where an
// earlier switch left one in PinDir, it takes over its tables, pins and counters
// without losing a packet. If it fails, that one goes on as it was.
func Open(c Config) (*Switch, error) {
	if len(c.Interfaces) == 0 {
		return nil, errors.New("name at least one interface to steer on")
	}
	c.PinDir, c.Logger = cmp.Or(c.PinDir, DefaultPinDir), cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.Interfaces = slices.Compact(slices.Sorted(slices.Values(c.Interfaces)))
	ports, err := findLinks(c.Interfaces...)
	if err != nil {
		return nil, err
	}
	f := newFollower(c)
	f.datapath, err = xdp.Open(xdp.Options{
		PinDir: c.PinDir, ContentEntries: c.ContentEntries, Flows: c.Flows, OnNodes: f.poke,
		CountStages: c.CountStages,
	})
	if err != nil {
		return nil, err
	}
	if err := f.start(ports); err != nil {
		f.datapath.Close()
		return nil, err
	}
	stopCaptures, err := capture.Serve(f.datapath, func(err error) {
		c.Logger.Error("a port still copies its frames after a capture; restart the switch", "error", err)
	})
	if err != nil {
		c.Logger.Warn("no capture can be made", "error", err)
		stopCaptures = func() {}
	}
	return &Switch{config: c, datapath: f.datapath, follower: f, stopCaptures: stopCaptures}, nil
}

// Mode returns "native" or "generic".
func (s *Switch) Mode() string { return string(s.follower.last.Load().mode) }

// Health returns what keeps the switch from steering on this host, or nil.
func (s *Switch) Health() error { return s.follower.last.Load().fault }

// Serve serves P4Runtime until ctx ends.
func (s *Switch) Serve(ctx context.Context, l net.Listener, options ...grpc.ServerOption) error {
	target := settled{s.datapath, s.follower}
	return daemon.ServeGRPC(ctx, p4rt.NewServer(target, cmp.Or(s.config.DeviceID, p4rt.DefaultDeviceID), options...), l)
}

// Close ends the agent. The pipeline goes on forwarding on its last tables and
// next hops.
func (s *Switch) Close() {
	s.stopCaptures()
	s.follower.stop()
	s.datapath.Close()
}

// Detach removes the pipeline that a closed switch left in a pin directory, with
// its tables and pins, and the veth of LocalCache.
func Detach(pinDir string) error {
	if err := xdp.Remove(cmp.Or(pinDir, DefaultPinDir)); err != nil {
		return err
	}
	return hostnet.RemoveHairpin()
}
