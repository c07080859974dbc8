// Package routes keeps the kernel routes that a host with a switch needs: one to each other node's pool, and one
// that tells a routing daemon to announce pool 0. This file has the settings, and keeper_linux.go the loop.
package routes

import (
	"net/netip"
	"time"
)

const (
	// ReadyTable is the kernel table that holds [Config.Announce] while the node is ready. No rule refers to it,
	// so it steers no packet: it is there for a routing daemon to read.
	ReadyTable = 26743
	// Interval is the time between two looks at the settings, the routes and the node's readiness.
	Interval = time.Second
)

// Config is routes.json in a bundle.
type Config struct {
	Pools []Pool `json:"pools,omitempty"`
	// Announce is the prefix to keep in ReadyTable while every URL of Checks answers 200.
	Announce netip.Prefix `json:"announce"`
	Checks   []string     `json:"checks"`
}

// Pool is another node's prefix. It is routed the way that the node's host is.
type Pool struct {
	Prefix netip.Prefix `json:"prefix"`
	Host   netip.Addr   `json:"host"`
}
