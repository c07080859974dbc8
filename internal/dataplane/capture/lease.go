//go:build linux

package capture

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// requestTime bounds the wait for a capture's request.
const requestTime = 10 * time.Second

// Tap says where a pipeline that copies its frames has put them. Only root can open an ID.
type Tap struct {
	Program ebpf.ProgramID
	// Frames is a ring buffer of records, and Lost counts, by CPU, those that found it full.
	Frames, Lost ebpf.MapID
}

// Pipeline is a switch whose frames can be captured.
type Pipeline interface {
	// ProgramID is that of the program which its ports run when nothing is captured.
	ProgramID() (ebpf.ProgramID, error)
	// Tap has the ports run a build of the pipeline that copies frames, until undo is called.
	Tap(snapLength int) (_ Tap, undo func() error, _ error)
}

// A capture holds a lease on the switch: a connection to an abstract Unix socket, which only
// processes in the switch's network namespace can reach. However the capture ends, the connection
// closes, and the switch goes back to its own program.
type (
	leaseRequest struct{ SnapLength int }
	leaseAnswer  struct {
		Tap
		Error string
	}
)

func leaseAddress(program ebpf.ProgramID) *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: fmt.Sprint("@huecache-capture-", program)}
}

// Serve lets captures in the calling thread's network namespace tap a pipeline, one at a time,
// until stop is called. report is told if the pipeline's own program cannot be put back.
func Serve(p Pipeline, report func(error)) (stop func(), _ error) {
	program, err := p.ProgramID()
	if err != nil {
		return nil, err
	}
	listener, err := net.ListenUnix("unix", leaseAddress(program))
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() {
		for {
			conn, err := listener.AcceptUnix()
			if err != nil {
				return
			}
			if err := serveLease(ctx, conn, p); err != nil {
				report(err)
			}
		}
	})
	return func() {
		listener.Close()
		cancel()
		serving.Wait()
	}, nil
}

func serveLease(ctx context.Context, conn *net.UnixConn, p Pipeline) error {
	defer conn.Close()
	stopClosing := context.AfterFunc(ctx, func() { conn.Close() })
	defer stopClosing()
	tap, undo, err := grant(conn, p)
	if err != nil {
		_ = json.NewEncoder(conn).Encode(leaseAnswer{Error: err.Error()}) // the capture may have gone
		return nil
	}
	if json.NewEncoder(conn).Encode(leaseAnswer{Tap: tap}) == nil {
		_, _ = io.Copy(io.Discard, conn) // until the capture ends, in any way
	}
	return undo()
}

func grant(conn *net.UnixConn, p Pipeline) (_ Tap, undo func() error, _ error) {
	if !isTrusted(conn) {
		return Tap{}, nil, errors.New("only root can capture")
	}
	var request leaseRequest
	err := errors.Join(
		conn.SetReadDeadline(time.Now().Add(requestTime)),
		json.NewDecoder(io.LimitReader(conn, 1024)).Decode(&request),
		conn.SetReadDeadline(time.Time{}))
	if err != nil {
		return Tap{}, nil, err
	}
	return p.Tap(min(max(0, request.SnapLength), MaxSnapLength))
}

// isTrusted reports whether the other end is root, or this process's user.
func isTrusted(conn *net.UnixConn) bool {
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	trusted := false
	err = raw.Control(func(fd uintptr) {
		peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		trusted = err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
	})
	return err == nil && trusted
}

// lease asks the switch that runs a program to tap it.
func lease(program ebpf.ProgramID, snapLength int) (*net.UnixConn, Tap, error) {
	conn, err := net.DialUnix("unix", nil, leaseAddress(program))
	if err != nil {
		return nil, Tap{}, errors.New("the pipeline's switch does not answer: another capture is running, " +
			"or no 'huecache switch' of this release is")
	}
	var answer leaseAnswer
	// If sending fails, the answer says why.
	_ = json.NewEncoder(conn).Encode(leaseRequest{snapLength})
	err = json.NewDecoder(conn).Decode(&answer)
	if err == nil && answer.Error != "" {
		err = errors.New(answer.Error)
	}
	if err != nil {
		conn.Close()
		return nil, Tap{}, fmt.Errorf("ask the switch for its frames: %w", err)
	}
	return conn, answer.Tap, nil
}
