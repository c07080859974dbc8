//go:build linux

package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"huecache/internal/dataplane/hostnet"
)

// Host is one network namespace.
type Host struct {
	Name string
	// Netlink acts inside the namespace, from any goroutine.
	Netlink *netlink.Handle

	lab *Lab
	ns  netns.NsHandle
}

// Host makes a namespace with its loopback up.
func (l *Lab) Host(name string) (*Host, error) {
	var ns netns.NsHandle
	err := away(func() (err error) {
		ns, err = netns.New()
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create a network namespace, which needs CAP_SYS_ADMIN and CONFIG_NET_NS: %w", err)
	}
	return l.setUp(name, ns)
}

// Router makes a host that forwards.
func (l *Lab) Router(name string) (*Host, error) {
	h, err := l.Host(name)
	if err != nil {
		return nil, err
	}
	return h, errors.Join(h.Sysctl("net/ipv6/conf/all/forwarding", "1"), h.Sysctl("net/ipv4/ip_forward", "1"))
}

// Adopt makes a host of the namespace of a process that the caller started.
func (l *Lab) Adopt(name string, pid int) (*Host, error) {
	ns, err := netns.GetFromPid(pid)
	if err != nil {
		return nil, err
	}
	return l.setUp(name, ns)
}

func (l *Lab) setUp(name string, ns netns.NsHandle) (*Host, error) {
	l.Defer(func() { ns.Close() })
	handle, err := netlink.NewHandleAt(ns, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	l.Defer(handle.Close)
	h := &Host{Name: name, Netlink: handle, lab: l, ns: ns}
	for _, scope := range []string{"all", "default"} {
		// Duplicate detection would hold back every address for a second.
		for _, key := range []string{"disable_ipv6", "accept_dad", "accept_ra"} {
			err = errors.Join(err, h.Sysctl("net/ipv6/conf/"+scope+"/"+key, "0"))
		}
		err = errors.Join(err, h.Sysctl("net/ipv4/conf/"+scope+"/rp_filter", "0"))
	}
	return h, errors.Join(err, handle.LinkSetUp(loopback))
}

var loopback = &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1, Name: "lo"}}

// away runs f on a thread that returns to its namespace afterwards.
func away(f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		// A thread that cannot go home stays locked, and ends with its goroutine.
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		home.Close()
	}()
	return f()
}

// Do runs f inside the namespace. Goroutines that f starts are outside it, but
// sockets that it opens stay inside.
func (h *Host) Do(f func() error) error {
	return away(func() error {
		if err := netns.Set(h.ns); err != nil {
			return fmt.Errorf("enter %s: %w", h.Name, err)
		}
		return f()
	})
}

// Path names the namespace for nsenter --net.
func (h *Host) Path() string { return fdPath(int(h.ns)) }

// Sysctl sets a network parameter, named like "net/ipv6/conf/all/forwarding".
func (h *Host) Sysctl(key, value string) error {
	return h.Do(func() error { return hostnet.Sysctl(key, value) })
}

// Listen is net.Listen inside the namespace.
func (h *Host) Listen(network, addr string) (l net.Listener, err error) {
	err = h.Do(func() (err error) {
		l, err = net.Listen(network, addr)
		return err
	})
	return l, err
}

// DialContext connects from inside the namespace, to a literal address.
func (h *Host) DialContext(ctx context.Context, network, addr string) (net.Conn, error) {
	return h.DialWith(ctx, new(net.Dialer), network, addr)
}

// DialWith is DialContext with a dialer's options.
func (h *Host) DialWith(ctx context.Context, d *net.Dialer, network, addr string) (c net.Conn, err error) {
	// A name would be resolved by other threads, outside the namespace.
	if host, _, _ := net.SplitHostPort(addr); net.ParseIP(host) == nil {
		return nil, fmt.Errorf("dial %s from %s: a lab has no resolver", addr, h.Name)
	}
	err = h.Do(func() (err error) {
		c, err = d.DialContext(ctx, network, addr)
		return err
	})
	return c, err
}

// Start starts a program inside the namespace. It is killed, with its children,
// when the lab closes, and by the kernel if this process dies. The caller may
// wait for it.
func (h *Host) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.SysProcAttr.Setpgid = !cmd.SysProcAttr.Setsid
	if err := h.Do(cmd.Start); err != nil {
		return err
	}
	process := cmd.Process
	h.lab.Defer(func() {
		// Signal fails once the process is reaped, when its number may be another's.
		if process.Signal(syscall.Signal(0)) == nil {
			_ = syscall.Kill(-process.Pid, syscall.SIGKILL)
		}
	})
	return nil
}

// Run is Start, and waits for the program.
func (h *Host) Run(cmd *exec.Cmd) error {
	if err := h.Start(cmd); err != nil {
		return err
	}
	return cmd.Wait()
}
