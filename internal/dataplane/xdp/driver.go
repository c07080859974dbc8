//go:build linux

package xdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From the kernel's netdev family, which Linux 6.3 added.
const (
	netdevGet         = 1
	netdevIfindex     = 1
	netdevXDPFeatures = 3

	featureBasic           = 1 << 0
	featureRedirect        = 1 << 1
	featureTransmit        = 1 << 2 // takes redirected frames
	featureTransmitBuffers = 1 << 6 // and those of several buffers
)

// OnePageMTU is about the most that fits one buffer, with XDP's headroom.
var OnePageMTU = os.Getpagesize() - 598

// receiveOnly are drivers known to take no redirected frames in kernels that do not say so.
var receiveOnly = []string{"ixgbevf", "mlx4_en", "nfp", "nicvf"}

// Answer is what is known of an ability.
type Answer int

// The answers.
const (
	Unknown Answer = iota
	No
	Yes
)

// Driver is what the kernel says of an interface's native XDP.
type Driver struct {
	Name string
	// Known is false before Linux 6.3.
	Known bool

	features uint64
	veth, up bool
	mtu      int
}

// ReadDriver asks the kernel.
func ReadDriver(iface netlink.Link) Driver {
	a := iface.Attrs()
	d := Driver{veth: iface.Type() == "veth", up: a.Flags&net.FlagUp != 0, mtu: a.MTU}
	var err error
	d.Name, err = ethtool.DriverName(a.Name)
	if err != nil {
		d.Name = iface.Type()
	}
	d.features, d.Known = features(a.Index)
	return d
}

func features(index int) (features uint64, known bool) {
	family := askGeneric(nl.GENL_ID_CTRL, nl.GENL_CTRL_CMD_GETFAMILY,
		nl.NewRtAttr(nl.GENL_CTRL_ATTR_FAMILY_NAME, nl.ZeroTerminated("netdev")), nl.GENL_CTRL_ATTR_FAMILY_ID)
	if len(family) != 2 {
		return 0, false
	}
	value := askGeneric(int(binary.NativeEndian.Uint16(family)), netdevGet,
		nl.NewRtAttr(netdevIfindex, nl.Uint32Attr(uint32(index))), netdevXDPFeatures)
	if len(value) != 8 {
		return 0, false
	}
	return binary.NativeEndian.Uint64(value), true
}

// askGeneric returns one attribute of a generic netlink answer, or nil. It writes the
// header itself, since nl.Genlmsg reads past its own end for the reserved bytes.
func askGeneric(family int, command byte, argument *nl.RtAttr, wanted uint16) []byte {
	const version = 1
	req := nl.NewNetlinkRequest(family, 0)
	req.AddRawData(append([]byte{command, version, 0, 0}, argument.Serialize()...))
	answers, err := req.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(answers) == 0 {
		return nil
	}
	attributes, _ := nl.ParseRouteAttr(answers[0][nl.SizeofGenlmsg:])
	for _, a := range attributes {
		if a.Attr.Type == wanted {
			return a.Value
		}
	}
	return nil
}

// Receives returns what is known to keep the pipeline from running in the driver.
func (d Driver) Receives() error {
	switch {
	case d.Known && d.features&featureBasic == 0 && d.veth:
		return errors.New("the veth has too few queues for native XDP: fewer than its peer ('ethtool -L' sets them)")
	case d.Known && d.features&featureBasic == 0:
		return fmt.Errorf("the driver %s lacks native XDP", d.Name)
	case d.Known && d.features&featureRedirect == 0:
		return fmt.Errorf("the driver %s cannot redirect frames", d.Name)
	case !d.Known && d.mtu > OnePageMTU:
		return fmt.Errorf("at MTU %d a frame takes several buffers, which Linux cannot redirect before 6.3", d.mtu)
	}
	return nil
}

// Transmits says whether frames that native XDP redirects to the interface leave it.
// Most drivers say No until they have a program. A veth does if its peer has a
// program, or GRO on.
func (d Driver) Transmits() Answer {
	switch {
	case !d.Known && slices.Contains(receiveOnly, d.Name):
		return No
	case !d.Known || !d.up && !d.veth:
		return Unknown
	case d.features&featureTransmit == 0, d.mtu > OnePageMTU && d.features&featureTransmitBuffers == 0:
		return No
	}
	return Yes
}

// Redirects returns what keeps a driver that has a program from sending redirected
// frames. A veth has no such fault, since its peer may yet get a program.
func (d Driver) Redirects() error {
	if d.Transmits() == No && !d.veth {
		return fmt.Errorf("the driver %s cannot transmit redirected frames at MTU %d", d.Name, d.mtu)
	}
	return nil
}

// ErrOtherSwitch marks an Occupied interface whose program is huecache's own.
var ErrOtherSwitch = errors.New("a switch with another --pin-dir")

// Occupied returns an error if an interface has an XDP program that is not the pin directory's.
func Occupied(pinDir string, iface netlink.Link) error {
	x := iface.Attrs().Xdp
	if x == nil || x.ProgId == 0 || x.AttachMode == nl.XDP_ATTACHED_HW || pinnedMode(pinDir, iface) != "" {
		return nil
	}
	who := fmt.Errorf("ID %d", x.ProgId)
	if program, err := ebpf.NewProgramFromID(ebpf.ProgramID(x.ProgId)); err == nil {
		defer program.Close()
		if info, err := program.Info(); err == nil && info.Name == "steer" {
			who = fmt.Errorf("%w, of %w", who, ErrOtherSwitch)
		} else if err == nil {
			who = fmt.Errorf("%q, %w", info.Name, who)
		}
	}
	return fmt.Errorf("%s has another XDP program (%w), and an interface takes only one", iface.Attrs().Name, who)
}

// OccupiedRemedy says how to free an interface.
func OccupiedRemedy(iface netlink.Link) string {
	kind := "xdp"
	if x := iface.Attrs().Xdp; x != nil && x.AttachMode == nl.XDP_ATTACHED_SKB {
		kind = "xdpgeneric"
	}
	return fmt.Sprintf("ip link set %s %s off, or stop what attached it ('bpftool net' shows it)",
		iface.Attrs().Name, kind)
}
