//go:build linux

package capture

import (
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"huecache/internal/testenv"
)

// notedPipeline reports each tap and each undo.
type notedPipeline chan string

// ProgramID is above those that the kernel gives, and differs between runs.
func (notedPipeline) ProgramID() (ebpf.ProgramID, error) {
	return ebpf.ProgramID(1<<31 + os.Getpid()), nil
}

func (p notedPipeline) Tap(int) (Tap, func() error, error) {
	p <- "tap"
	return Tap{Frames: 7}, func() error { p <- "undo"; return nil }, nil
}

func serveNoted(t *testing.T) (notedPipeline, ebpf.ProgramID, func()) {
	p := make(notedPipeline, 8)
	stop, err := Serve(p, func(err error) { t.Error(err) })
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(stop)
	id, _ := p.ProgramID()
	return p, id, stop
}

func TestATapEndsWithItsCaptureOrItsSwitch(t *testing.T) {
	p, id, stop := serveNoted(t)
	for _, switchStops := range []bool{false, true} {
		conn, tap, err := lease(id, 100)
		if err != nil || tap.Frames != 7 || <-p != "tap" {
			t.Fatalf("%+v, %v", tap, err)
		}
		if switchStops {
			stop()
		} else {
			conn.Close()
		}
		if event := <-p; event != "undo" {
			t.Errorf("the pipeline saw %q", event)
		}
		conn.Close()
	}
}

func TestAnotherUserCannotTapASwitch(t *testing.T) {
	testenv.Root(t)
	p, id, _ := serveNoted(t)
	refused := make(chan error)
	go func() {
		// The thread ends with the goroutine. The raw call changes no other thread's user.
		runtime.LockOSThread()
		const nobody = 65534
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, nobody, nobody, nobody); errno != 0 {
			refused <- errno
			return
		}
		_, _, err := lease(id, 100)
		refused <- err
	}()
	if err := <-refused; err == nil || !strings.Contains(err.Error(), "only root") || len(p) > 0 {
		t.Errorf("%v, and %d events", err, len(p))
	}
}
