package observe

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
)

// stuckDisk takes no write until its gate is closed.
type stuckDisk struct {
	gate    chan struct{}
	written bytes.Buffer
}

func (d *stuckDisk) Write(p []byte) (int, error) {
	<-d.gate
	return d.written.Write(p)
}

func TestAStuckDiskHoldsUpNoRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := &stuckDisk{gate: make(chan struct{})}
		log := &AccessLog{To: disk, Format: JSON, Logger: slog.New(slog.DiscardHandler)}
		taken := 0
		for log.Write(&LogLine{URL: fmt.Sprint("/", taken), Referer: strings.Repeat("a", 8000)}) {
			taken++
			synctest.Wait()
		}
		close(disk.gate)
		if err := log.Flush(); err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		lines := strings.Split(strings.TrimSpace(disk.written.String()), "\n")
		if len(lines) != taken || disk.written.Len() < maxUnwritten {
			t.Fatalf("%d of %d lines are written, in %d bytes", len(lines), taken, disk.written.Len())
		}
		for i, line := range lines {
			if !strings.Contains(line, fmt.Sprintf(`"/%d"`, i)) {
				t.Fatalf("line %d is %.100s", i, line)
			}
		}
	})
}
