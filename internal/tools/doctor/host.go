//go:build linux

package doctor

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/xdp"
)

// oldestKernel is the oldest that the tests have run on.
var oldestKernel = []int{6, 1}

func (r *report) kernel() {
	r.release(hostnet.ReadSysctl("kernel/osrelease"))
	// Some kernels hide the setting, or always compile.
	if hostnet.ReadSysctl("net/core/bpf_jit_enable") == "0" {
		r.on("kernel", "JIT").found(Warn, "sysctl -w net.core.bpf_jit_enable=1",
			"BPF is interpreted, which is several times slower")
	}
}

func (r *report) ipv6() {
	switch c := r.on("kernel", "IPv6"); {
	case hostnet.ReadSysctl("net/ipv6/conf/all/forwarding") == "":
		c.found(Fail, "boot without ipv6.disable=1", "turned off")
	case hostnet.ReadSysctl("net/ipv6/conf/all/forwarding") == "0":
		c.found(Warn, "sysctl -w net.ipv6.conf.all.forwarding=1",
			"forwarding is off, so what XDP leaves to the kernel goes no further")
	default:
		c.ok("forwarding is on")
	}
}

func (r *report) release(release string) {
	version := make([]int, 2)
	_, err := fmt.Sscanf(release, "%d.%d", &version[0], &version[1])
	if err == nil && slices.Compare(version, oldestKernel) >= 0 {
		r.on("kernel", "version").ok("Linux %s", release)
		return
	}
	// An older kernel may well work, so the verifier has the last word.
	upgrade := fmt.Sprintf("upgrade to Linux %d.%d or later", oldestKernel[0], oldestKernel[1])
	r.on("kernel", "version").found(Warn, upgrade, "Linux %s is older than any that huecache is tested on", release)
}

// privileges reports whether this process could load the pipeline.
func (r *report) privileges() bool {
	var sets [2]unix.CapUserData
	// On an error the sets stay empty, which is the safe reading.
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	has := func(c int) bool { return sets[c/32].Effective&(1<<(c%32)) != 0 }
	var missing []string
	for name, held := range map[string]bool{
		"CAP_BPF":       has(unix.CAP_BPF) || has(unix.CAP_SYS_ADMIN),
		"CAP_PERFMON":   has(unix.CAP_PERFMON) || has(unix.CAP_SYS_ADMIN),
		"CAP_NET_ADMIN": has(unix.CAP_NET_ADMIN),
	} {
		if !held {
			missing = append(missing, name)
		}
	}
	slices.Sort(missing)
	switch c := r.on("privileges", ""); {
	case missing != nil:
		c.found(Fail, "run it with sudo", "a switch needs %s", strings.Join(missing, ", "))
	case !has(unix.CAP_NET_RAW):
		c.found(Warn, "add CAP_NET_RAW", "without CAP_NET_RAW a switch cannot measure the MTU of its paths")
	case !has(unix.CAP_SYS_ADMIN):
		c.ok("enough for a switch; demo and bench also need CAP_SYS_ADMIN")
	default:
		c.ok("enough for switch, demo and bench")
	}
	return missing == nil
}

func (r *report) program(privileged bool) {
	c := r.on("kernel", "XDP")
	if !privileged {
		c.found(Warn, "run it with sudo", "the pipeline was not tried")
		return
	}
	const few = 1024
	datapath, err := xdp.Open(xdp.Options{ContentEntries: few, Flows: few})
	if err != nil {
		c.found(Fail, "use a kernel with CONFIG_BPF_SYSCALL, outside any sandbox that filters bpf(2)", "%v", err)
		return
	}
	datapath.Close()
	c.ok("the verifier accepts the pipeline")
}

func (r *report) filesystem(pinDir string) {
	// The switch makes the directory itself, so its parent decides.
	parent := filepath.Dir(filepath.Clean(pinDir))
	var stat unix.Statfs_t
	err := unix.Statfs(parent, &stat)
	switch c := r.on("bpffs", ""); {
	case err != nil:
		c.found(Fail, "mount a BPF filesystem there, or choose another --pin-dir", "%s: %v", parent, err)
	case uint32(stat.Type) != unix.BPF_FS_MAGIC:
		c.found(Fail, "mount -t bpf bpf /sys/fs/bpf, and keep --pin-dir directly below it",
			"%s is not a BPF filesystem, which a switch needs and demo does not", parent)
	case stat.Flags&unix.ST_RDONLY != 0:
		c.found(Fail, "mount -o remount,rw "+parent, "%s is read-only", parent)
	default:
		c.ok("%s", parent)
	}
}
