//go:build linux

// Package hostnet sets up the kernel's networking for a cache or a switch. Each
// function acts on the calling thread's network namespace, and may be repeated.
//
// Start with cache.go for a cache, and with routing.go for a switch. hairpin.go joins the
// two on one host.
package hostnet

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"
)

// IPNet converts a prefix for netlink.
func IPNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// prefixOf converts a prefix from netlink, for which nil is everything.
func prefixOf(n *net.IPNet, family int) netip.Prefix {
	addr, bits := netip.IPv6Unspecified(), 0
	if family == unix.AF_INET {
		addr = netip.IPv4Unspecified()
	}
	if n != nil {
		addr, _ = netip.AddrFromSlice(n.IP)
		bits, _ = n.Mask.Size()
	}
	return netip.PrefixFrom(addr, bits)
}

// Sysctl sets a parameter, named like "net/ipv6/conf/all/forwarding".
func Sysctl(key, value string) error {
	if ReadSysctl(key) == value {
		return nil // even where /proc/sys is read-only
	}
	return os.WriteFile("/proc/sys/"+key, []byte(value), 0)
}

// ReadSysctl is empty where the parameter does not exist.
func ReadSysctl(key string) string {
	value, _ := os.ReadFile("/proc/sys/" + key)
	return strings.TrimSpace(string(value))
}

// DisableOffloads makes a virtual device send finished frames. A veth otherwise
// leaves checksums and segmentation to its receiver, and neither XDP nor BMv2
// can do them.
func DisableOffloads(name string) error {
	// Segmentation offloads depend on this one, and go with it.
	return SetFeature(name, "tx-checksum-ip-generic", false)
}

// SetFeature turns one of an interface's features on or off, by the kernel's name for it.
func SetFeature(name, feature string, on bool) error {
	e, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer e.Close()
	if err := e.Change(name, map[string]bool{feature: on}); err != nil {
		return fmt.Errorf("set %s to %t on %s: %w", feature, on, name, err)
	}
	return nil
}

// ShowVLANTags stops a NIC from taking tags off the frames that it receives, which
// would hide them from XDP. It reports whether the NIC did so before.
func ShowVLANTags(name string) (changed bool, err error) {
	e, err := ethtool.NewEthtool()
	if err != nil {
		return false, err
	}
	defer e.Close()
	features, err := e.Features(name)
	if err != nil {
		return false, err
	}
	off := map[string]bool{}
	for _, feature := range []string{"rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"} {
		if features[feature] {
			off[feature] = false
		}
	}
	if len(off) == 0 {
		return false, nil
	}
	return true, e.Change(name, off)
}
