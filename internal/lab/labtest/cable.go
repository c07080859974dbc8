//go:build linux

package labtest

import (
	"bytes"
	"fmt"
	"os"
	"testing"

	"github.com/vishvananda/netlink"

	"huecache/internal/lab"
	"huecache/internal/testenv"
)

// Cable is a pair of NICs in the virtual machine of scripts/in-kernel.
type Cable byte

// The cables.
const (
	Virtio Cable = iota
	SecondVirtio
	Intel // from e1000e to e1000
)

// Lay moves a cable's ends to two hosts, and names both. They are down. It skips the
// test outside that virtual machine, and so never touches a real NIC.
func (c Cable) Lay(t testing.TB, name string, ends ...*lab.Host) {
	t.Helper()
	if os.Getenv("HUECACHE_CABLES") != "laid" {
		testenv.Skip(t, "this machine has no NICs cabled to each other; `make test-kernel` runs it")
	}
	for end, host := range ends {
		nic := findNIC(t, []byte{0x52, 0x54, 0, 0x68, 0x75, byte(c)<<4 | byte(end)})
		namespace := Must(os.Open(host.Path()))
		defer namespace.Close()
		if err := netlink.LinkSetNsFd(nic, int(namespace.Fd())); err != nil {
			t.Fatal(err)
		}
		Shell(t, host, "ip link set %s name %s", nic.Attrs().Name, name)
	}
}

// findNIC waits, since the kernel gives a NIC back some time after its namespace has ended.
func findNIC(t testing.TB, mac []byte) (nic netlink.Link) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprintf("a NIC has the address % x", mac), func() bool {
		links, _ := netlink.LinkList() // a list that changed meanwhile is read again
		for _, link := range links {
			if bytes.Equal(link.Attrs().HardwareAddr, mac) {
				nic = link
			}
		}
		return nic != nil
	})
	return nic
}
