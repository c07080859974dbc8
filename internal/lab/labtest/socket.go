//go:build linux

package labtest

import (
	"encoding/binary"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"huecache/internal/lab"
)

// PacketSocket returns a descriptor that writes and reads a port's frames, until
// the test ends.
func PacketSocket(t testing.TB, port *lab.Port) (fd int) {
	t.Helper()
	const everyProtocol = unix.ETH_P_ALL << 8 // in network order
	err := port.Host.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		t.Cleanup(func() { unix.Close(fd) })
		if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1); err != nil {
			return err
		}
		return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: port.Index()})
	})
	if err != nil {
		t.Fatal(err)
	}
	return fd
}

// ReadFrame returns a PacketSocket's next frame as it was on the wire. The kernel takes
// a frame's first VLAN tag off, and hands it over separately.
func ReadFrame(fd int) ([]byte, error) {
	frame := make([]byte, 1<<14)
	control := make([]byte, 64)
	length, controlLength, _, _, err := unix.Recvmsg(fd, frame, control, 0)
	if err != nil {
		return nil, err
	}
	frame = frame[:length]
	_, data, _, err := unix.ParseOneSocketControlMessage(control[:controlLength])
	if err != nil {
		return nil, err
	}
	var aux unix.TpacketAuxdata
	if _, err := binary.Decode(data, binary.NativeEndian, &aux); err != nil {
		return nil, err
	}
	if aux.Status&unix.TP_STATUS_VLAN_VALID == 0 {
		return frame, nil
	}
	tag := binary.BigEndian.AppendUint32(nil, uint32(aux.Vlan_tpid)<<16|uint32(aux.Vlan_tci))
	return slices.Insert(frame, 12, tag...), nil
}
