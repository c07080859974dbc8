//go:build !linux

package host

import (
	"context"
	"errors"
	"net/netip"

	"huecache/internal/address"
)

var errLinux = errors.New("--interface works on Linux only")

func sysctl(_, _ string) error                                 { return errLinux }
func serveSite(address.Site, string) error                     { return errLinux }
func keep(context.Context, func() error, func(error)) error    { return errLinux }
func sendFromPool(address.Site, address.Node, ...string) error { return errLinux }
func intercept(_ string, _, _ []netip.Prefix) error            { return errLinux }
