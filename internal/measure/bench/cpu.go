//go:build linux

package bench

import (
	"bufio"
	"os"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Machine names what was measured.
type Machine struct {
	CPU    string `json:"cpu"`
	Cores  int    `json:"cores"`
	Kernel string `json:"kernel"`
}

func thisMachine() Machine {
	m := Machine{CPU: runtime.GOARCH, Cores: runtime.NumCPU()}
	var name unix.Utsname
	if unix.Uname(&name) == nil {
		m.Kernel = unix.ByteSliceToString(name.Release[:])
	}
	if f, err := os.Open("/proc/cpuinfo"); err == nil {
		defer f.Close()
		for lines := bufio.NewScanner(f); lines.Scan(); {
			if key, value, _ := strings.Cut(lines.Text(), ": "); strings.HasPrefix(key, "model name") {
				m.CPU = value
			}
		}
	}
	return m
}

// onCore runs f on the nth of the cores that this process may use. Signals are
// held back, since one would restart a test run.
func onCore(n int, f func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread() // for good: the thread ends with this goroutine
		var allowed, one unix.CPUSet
		err := unix.SchedGetaffinity(0, &allowed)
		for cpu, seen := 0, 0; err == nil && one.Count() == 0 && seen < allowed.Count(); cpu++ {
			if allowed.IsSet(cpu) {
				seen++
				if seen > n {
					one.Set(cpu)
				}
			}
		}
		if err == nil {
			err = unix.SchedSetaffinity(0, &one)
		}
		if err == nil {
			var preemption unix.Sigset_t
			preemption.Val[0] = 1 << (unix.SIGURG - 1)
			err = unix.PthreadSigmask(unix.SIG_BLOCK, &preemption, nil)
		}
		if err == nil {
			err = f()
		}
		done <- err
	}()
	return <-done
}

// spread returns the median, the least and the most of some samples.
func spread(samples []float64) (median, least, most float64) {
	s := slices.Sorted(slices.Values(samples))
	return (s[(len(s)-1)/2] + s[len(s)/2]) / 2, s[0], s[len(s)-1]
}
