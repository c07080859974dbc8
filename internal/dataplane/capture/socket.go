//go:build linux

package capture

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// socketWait bounds how long a socket's reader takes to see that it should stop.
	socketWait = 100 * time.Millisecond
	// bufferBytes is the room for the frames that have not been read yet.
	bufferBytes = 16 << 20
)

// socket captures on ordinary interfaces: what arrives is before the pipeline, and what is sent
// is after it. One socket serves all of them, which keeps the frames in their order.
type socket struct {
	fd      int
	indexes []int
	options Options
}

func openSocket(indexes []int, o Options) (source, error) {
	everyProtocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket, which needs root: %w", err)
	}
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, bufferBytes),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, new(unix.NsecToTimeval(int64(socketWait)))),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everyProtocol}))
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("set a packet socket up: %w", err)
	}
	return &socket{fd, indexes, o}, nil
}

func (s *socket) close() { unix.Close(s.fd) }

func (s *socket) read(ctx context.Context, deliver func(frame), lost *atomic.Uint64) error {
	data, control := make([]byte, s.options.SnapLength), make([]byte, 256)
	var stopped time.Time
	for {
		if stopped.IsZero() && ctx.Err() != nil {
			stopped = time.Now()
		}
		f, err := s.receive(data, control)
		idle := errors.Is(err, unix.EAGAIN)
		if !stopped.IsZero() && (idle || f.time.After(stopped)) {
			break
		}
		if idle || errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return fmt.Errorf("read a packet socket: %w", err)
		}
		if slices.Contains(s.indexes, f.ifindex) && s.options.wants(f) {
			deliver(f)
		}
	}
	stats, err := unix.GetsockoptTpacketStats(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err == nil {
		lost.Add(uint64(stats.Drops))
	}
	return err
}

func (s *socket) receive(data, control []byte) (frame, error) {
	length, controlLength, _, from, err := unix.Recvmsg(s.fd, data, control, unix.MSG_TRUNC)
	if err != nil {
		return frame{}, err
	}
	link := from.(*unix.SockaddrLinklayer)
	f := frame{
		point: point{link.Ifindex, link.Pkttype == unix.PACKET_OUTGOING},
		data:  slices.Clone(data[:min(length, len(data))]), length: length,
	}
	messages, err := unix.ParseSocketControlMessage(control[:controlLength])
	for _, m := range messages {
		if m.Header.Level == unix.SOL_PACKET {
			f.restoreTag(m.Data)
		} else {
			f.time = time.Unix(int64(binary.NativeEndian.Uint64(m.Data)), int64(binary.NativeEndian.Uint64(m.Data[8:])))
		}
	}
	f.data = f.data[:min(len(f.data), len(data))]
	return f, err
}

// restoreTag puts back the VLAN tag that the kernel takes out of a frame that arrives.
func (f *frame) restoreTag(auxiliary []byte) {
	const macBytes = 12
	var aux unix.TpacketAuxdata
	_, err := binary.Decode(auxiliary, binary.NativeEndian, &aux)
	if err != nil || aux.Status&unix.TP_STATUS_VLAN_VALID == 0 {
		return
	}
	tag := binary.BigEndian.AppendUint32(nil, uint32(aux.Vlan_tpid)<<16|uint32(aux.Vlan_tci))
	f.data, f.length = slices.Insert(f.data, macBytes, tag...), f.length+len(tag)
}
