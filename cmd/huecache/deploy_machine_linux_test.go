package main

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// machine is a container with systemd as its first process; see testdata/deploy/boot.
type machine struct {
	name string
	lab  *lab.Lab
	// host and cgroup are those of the current boot.
	host   *lab.Host
	cgroup string
	// stopped is closed when that boot has ended.
	stopped chan struct{}
}

func deployScript(name string) string {
	return testenv.Repo("cmd", "huecache", "testdata", "deploy", name)
}

func newMachine(t *testing.T, l *lab.Lab, name string) *machine {
	succeed(t, os.MkdirAll(filepath.Join(l.Dir, "shared"), 0o700))
	succeed(t, unix.Mkfifo(filepath.Join(l.Dir, "shared", name), 0o600))
	return &machine{name: name, lab: l}
}

// boot starts the machine in a network namespace. It runs commands once it is up.
func (m *machine) boot(t *testing.T, host *lab.Host) {
	m.cgroup = newCgroup(t)
	cgroup := labtest.Must(os.Open(m.cgroup))
	defer cgroup.Close()
	cmd := exec.Command("unshare", "--mount", "--uts", "--ipc", "--cgroup", "--pid", "--kill-child",
		deployScript("boot"), m.name)
	cmd.Dir = m.lab.Dir
	cmd.Env = []string{}
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(cgroup.Fd()), Setsid: true}
	succeed(t, host.Start(cmd))
	stopped := make(chan struct{})
	m.host, m.stopped = host, stopped
	go func() {
		_ = cmd.Wait() // a container ends by a signal
		close(stopped)
	}()
	t.Cleanup(func() {
		if t.Failed() && m.stopped == stopped {
			journal, _ := m.try("journalctl --no-pager --output short-precise --lines 80")
			t.Logf("the journal of %s:\n%s", m.name, journal)
		}
	})
}

// cutPower ends all of the machine's processes at once. Its files stay for the next boot.
func (m *machine) cutPower(t *testing.T) {
	killCgroup(t, m.cgroup)
	<-m.stopped
}

// try runs a script as root in root's home, and returns what it printed.
func (m *machine) try(script string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*testenv.Patience)
	defer cancel()
	stopped := m.stopped
	go func() {
		select {
		case <-stopped:
			cancel()
		case <-ctx.Done():
		}
	}()
	cmd := exec.CommandContext(ctx, deployScript("ssh"), m.name, script)
	cmd.Env = append(os.Environ(), "LAB="+filepath.Join(m.lab.Dir, "shared"))
	output, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("on %s: %w\n%s\nprinted:\n%s", m.name, err, script, output)
	}
	return string(output), err
}

func (m *machine) run(t *testing.T, script string) string {
	t.Helper()
	output, err := m.try(script)
	succeed(t, err)
	return output
}

// await repeats a script until it succeeds.
func (m *machine) await(t *testing.T, script string) (output string) {
	t.Helper()
	testenv.EventuallyNil(t, func() (err error) {
		output, err = m.try(script + " || { sleep 0.2; false; }")
		return err
	})
	return output
}

// home returns the path, outside the machine, of a file in root's home.
func (m *machine) home(name string) string {
	return filepath.Join(m.lab.Dir, m.name, "root", "root", name)
}

const cgroupPrefix = "huecache-test-"

// newCgroup returns the directory of a new cgroup below the test's own. When the test ends,
// its processes are killed and it is removed.
func newCgroup(t *testing.T) string {
	parent := ownCgroup(t)
	// A test that was killed has left its cgroups, empty.
	for _, old := range labtest.Must(filepath.Glob(filepath.Join(parent, cgroupPrefix+"*"))) {
		if info, err := os.Stat(old); err == nil && time.Since(info.ModTime()) > time.Hour {
			_ = removeCgroup(old) // it fails for one that is in use
		}
	}
	dir := labtest.Must(os.MkdirTemp(parent, cgroupPrefix))
	t.Cleanup(func() {
		killCgroup(t, dir)
		testenv.EventuallyNil(t, func() error { return removeCgroup(dir) })
	})
	succeed(t, os.Chmod(dir, 0o755))
	return dir
}

// ownCgroup returns the directory of this process in the unified hierarchy.
func ownCgroup(t *testing.T) string {
	_, path, _ := strings.Cut("\n"+string(labtest.Must(os.ReadFile("/proc/self/cgroup"))), "\n0::")
	for _, mount := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified"} {
		var stat unix.Statfs_t
		if unix.Statfs(mount, &stat) == nil && stat.Type == unix.CGROUP2_SUPER_MAGIC {
			return filepath.Join(mount, strings.TrimSpace(path))
		}
	}
	testenv.Skip(t, "systemd in a container needs cgroup2")
	return ""
}

func killCgroup(t *testing.T, dir string) {
	succeed(t, os.WriteFile(filepath.Join(dir, "cgroup.kill"), []byte("1"), 0))
	testenv.Eventually(t, "a container's processes have ended", func() bool {
		events := labtest.Must(os.ReadFile(filepath.Join(dir, "cgroup.events")))
		return strings.Contains(string(events), "populated 0")
	})
}

func removeCgroup(root string) error {
	var dirs []string
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			dirs = append(dirs, path)
		}
		return err
	})
	if err != nil {
		return err
	}
	for _, dir := range slices.Backward(dirs) {
		if err := os.Remove(dir); err != nil {
			return err
		}
	}
	return nil
}
