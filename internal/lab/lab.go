//go:build linux

// Package lab builds networks from namespaces and veths. Its namespaces and its
// BPF filesystem have no names, only descriptors, so the kernel frees them
// however the process ends. The one thing that a killed run leaves is its
// directory, which the next run removes.
//
// Start with lab.go. host.go has the namespaces, and port.go the veths.
package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

const dirPattern = "huecache-lab-*"

// Lab owns a set of hosts and what runs on them.
type Lab struct {
	// Dir is scratch space that Close removes.
	Dir string

	mu       sync.Mutex
	cleanups []func()
	macs     uint32
}

// New returns an empty lab, or says what the machine lacks.
func New() (*Lab, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("network namespaces and XDP need root; run this with sudo")
	}
	if _, err := os.Stat("/proc/sys/net/ipv6"); err != nil {
		return nil, errors.New("this kernel has IPv6 turned off; boot it without ipv6.disable=1")
	}
	removeAbandoned()
	dir, err := os.MkdirTemp("", dirPattern)
	if err != nil {
		return nil, err
	}
	l := &Lab{Dir: dir}
	lock, err := lockDir(dir)
	if err != nil {
		return nil, err
	}
	l.Defer(func() {
		os.RemoveAll(dir)
		lock.Close()
	})
	// The mark tells an abandoned directory from one that is not locked yet.
	if err := errors.Join(os.WriteFile(filepath.Join(dir, ".locked"), nil, 0o600), os.Chmod(dir, 0o755)); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// Defer adds work for Close, which does the latest first.
func (l *Lab) Defer(cleanup func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cleanups = append(l.cleanups, cleanup)
}

// Close stops the lab's programs and frees all that it made.
func (l *Lab) Close() {
	l.mu.Lock()
	cleanups := l.cleanups
	l.cleanups = nil
	l.mu.Unlock()
	for _, cleanup := range slices.Backward(cleanups) {
		cleanup()
	}
}

// BPFFS makes a BPF filesystem that is mounted nowhere. The path also works in
// child processes.
func (l *Lab) BPFFS() (string, error) {
	fs, err := unix.Fsopen("bpf", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return "", fmt.Errorf("this kernel has no BPF filesystem (CONFIG_BPF_SYSCALL): %w", err)
	}
	defer unix.Close(fs)
	if err := unix.FsconfigCreate(fs); err != nil {
		return "", fmt.Errorf("create a BPF filesystem: %w", err)
	}
	mount, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return "", fmt.Errorf("mount a BPF filesystem: %w", err)
	}
	l.Defer(func() { unix.Close(mount) })
	return fdPath(mount), nil
}

func fdPath(fd int) string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd) }

func lockDir(dir string) (*os.File, error) {
	f, err := os.OpenFile(dir, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		f.Close()
		return nil, fmt.Errorf("lock %s: %w", dir, err)
	}
	return f, nil
}

func removeAbandoned() {
	marks, _ := filepath.Glob(filepath.Join(os.TempDir(), dirPattern, ".locked"))
	for _, mark := range marks {
		dir := filepath.Dir(mark)
		var stat unix.Stat_t
		if unix.Lstat(dir, &stat) != nil || stat.Uid != 0 {
			continue
		}
		if lock, err := lockDir(dir); err == nil {
			os.RemoveAll(dir)
			lock.Close()
		}
	}
}
