//go:build !linux

package host

import (
	"context"
	"errors"
	"net/netip"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

const localSwitchLink = ""

var errLinux = errors.New("--interface works on Linux only")

func checkFlows(_ []string, _, _ nodeinfo.PrefixSet) error     { return errLinux }
func sysctl(_, _ string) error                                 { return errLinux }
func serveSite(address.Site, string) error                     { return errLinux }
func keep(context.Context, func() error, func(error)) error    { return errLinux }
func sendFromPool(address.Site, address.Node, ...string) error { return errLinux }
func intercept(_ string, _, _ []netip.Prefix) error            { return errLinux }
