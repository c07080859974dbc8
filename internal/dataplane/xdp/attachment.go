//go:build linux

package xdp

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// attachment is one change of what runs on the interfaces.
type attachment struct {
	pinDir             string
	program, pass      *ebpf.Program
	steered, receiving []netlink.Link
}

func linkPath(pinDir string, mode Mode, iface netlink.Link) string {
	return filepath.Join(pinDir, fmt.Sprintf("%s%d-%s", linkPrefix, iface.Attrs().Index, mode))
}

// pinnedMode is the mode of the link that a pin directory has on an interface, or empty.
func pinnedMode(pinDir string, iface netlink.Link) Mode {
	for mode := range attachFlags {
		if l, err := link.LoadPinnedLink(linkPath(pinDir, mode, iface), nil); err == nil {
			info, err := l.Info()
			// A link that has lost its interface says so, and the index may be in use again.
			l.Close()
			if err == nil && info.XDP() != nil && int(info.XDP().Ifindex) == iface.Attrs().Index {
				return mode
			}
		}
	}
	return ""
}

// preferNative says why Auto should not even try the drivers.
func (a *attachment) preferNative() error {
	for _, iface := range a.steered {
		switch pinned := pinnedMode(a.pinDir, iface); {
		case pinned == Generic:
			// A change of mode loses packets, and a restart must not.
			return errors.New("it ran in generic mode before")
		case iface.Type() != "veth" || a.hasPeerOf(iface):
		case ReadDriver(iface).Transmits() == No:
			return fmt.Errorf("%s is a veth whose peer has neither GRO nor an XDP program", iface.Attrs().Name)
		case ReadDriver(iface).Transmits() == Unknown && pinned != Native:
			return fmt.Errorf("this kernel does not say whether the veth %s takes redirected frames",
				iface.Attrs().Name)
		}
	}
	return nil
}

func (a *attachment) hasPeerOf(veth netlink.Link) bool {
	return veth.Attrs().NetNsID < 0 && slices.ContainsFunc(a.all(), func(l netlink.Link) bool {
		return l.Attrs().Index == veth.Attrs().ParentIndex
	})
}

func (a *attachment) all() []netlink.Link { return slices.Concat(a.steered, a.receiving) }

func (a *attachment) programFor(iface netlink.Link) *ebpf.Program {
	if slices.Contains(a.receiving, iface) {
		return a.pass
	}
	return a.program
}

// apply does all or nothing. What is likeliest to fail comes first, and what steers
// packets now is touched last.
func (a *attachment) apply(mode Mode) (err error) {
	before := map[netlink.Link]Mode{}
	for _, iface := range a.all() {
		before[iface] = pinnedMode(a.pinDir, iface)
	}
	type touched struct {
		iface netlink.Link
		old   *ebpf.Program
	}
	var undo []touched
	defer func() {
		for _, t := range slices.Backward(undo) {
			if err != nil {
				err = errors.Join(err, a.set(t.iface, before[t.iface], t.old))
			}
			t.old.Close()
		}
	}()
	each := func(chosen func(before Mode) bool) error {
		for _, iface := range a.all() {
			if was := before[iface]; chosen(was) {
				undo = append(undo, touched{iface, a.running(iface, was)})
				if err := a.set(iface, mode, a.programFor(iface)); err != nil {
					return fmt.Errorf("attach to %s in %s mode: %w",
						iface.Attrs().Name, mode, explain(err, iface, mode))
				}
			}
		}
		return nil
	}
	for _, step := range []func() error{
		func() error { return a.check(mode, Driver.Receives) },
		func() error { return each(func(before Mode) bool { return before == "" }) },
		func() error { return each(func(before Mode) bool { return before != "" && before != mode }) },
		// Most drivers set up their transmit side only for a program.
		func() error { return a.check(mode, Driver.Redirects) },
		func() error { return each(func(before Mode) bool { return before == mode }) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (a *attachment) check(mode Mode, able func(Driver) error) error {
	for _, iface := range a.steered {
		if err := able(ReadDriver(iface)); err != nil && mode == Native {
			return fmt.Errorf("%s: %w", iface.Attrs().Name, err)
		}
	}
	return nil
}

// running returns the program of an interface's link. If that cannot be had, as from
// a release that did not pin it, the new program steers in its place.
func (a *attachment) running(iface netlink.Link, mode Mode) *ebpf.Program {
	if now, err := netlink.LinkByIndex(iface.Attrs().Index); err == nil && mode != "" && now.Attrs().Xdp != nil {
		id := ebpf.ProgramID(now.Attrs().Xdp.ProgId)
		if pinned, err := ebpf.LoadPinnedProgram(filepath.Join(a.pinDir, runningProgram), nil); err == nil {
			if info, err := pinned.Info(); err == nil {
				if have, _ := info.ID(); have == id {
					return pinned
				}
			}
			pinned.Close()
		}
		if program, err := ebpf.NewProgramFromID(id); err == nil {
			return program
		}
	}
	program, _ := a.programFor(iface).Clone()
	return program
}

// set runs a program on an interface, or with an empty mode none.
func (a *attachment) set(iface netlink.Link, mode Mode, program *ebpf.Program) error {
	keep := pinnedMode(a.pinDir, iface) == mode
	// The kernel allows an interface only one mode at a time.
	for other := range attachFlags {
		if other != mode || !keep {
			if err := detach(linkPath(a.pinDir, other, iface)); err != nil {
				return err
			}
		}
	}
	if mode == "" {
		return nil
	}
	path := linkPath(a.pinDir, mode, iface)
	if keep {
		l, err := link.LoadPinnedLink(path, nil)
		if err != nil {
			return err
		}
		defer l.Close()
		return l.Update(program)
	}
	l, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: iface.Attrs().Index,
		Flags: attachFlags[mode]})
	if err != nil {
		return err
	}
	defer l.Close()
	return l.Pin(path)
}

// finish removes what the earlier run had and this one does not.
func (a *attachment) finish(mode Mode) (err error) {
	keep := map[string]bool{}
	for _, iface := range a.all() {
		keep[linkPath(a.pinDir, mode, iface)] = true
		if mode != Generic {
			err = errors.Join(err, detachFilter(iface.Attrs().Index))
		}
	}
	path := filepath.Join(a.pinDir, runningProgram)
	os.Remove(path)
	// A clone is pinned, since Pin on a pinned program would rename the file just removed.
	program, failed := a.program.Clone()
	if failed == nil {
		failed = errors.Join(program.Pin(path), program.Close())
	}
	return errors.Join(err, failed, detachExcept(a.pinDir, keep))
}

func explain(err error, iface netlink.Link, mode Mode) error {
	switch {
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return fmt.Errorf(
			"%w; another XDP program is there, or on a device above or below it; 'bpftool net' shows which", err)
	case mode == Generic:
		return fmt.Errorf("%w; see 'huecache doctor'", err)
	case errors.Is(err, unix.EOPNOTSUPP):
		return fmt.Errorf("%w: its driver lacks native XDP", err)
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.ENOMEM):
		return fmt.Errorf("%w: its driver may have too few queues ('ethtool -L' sets them)", err)
	}
	return fmt.Errorf("%w: its driver may not take XDP at MTU %d, or with its queues and offloads",
		err, iface.Attrs().MTU)
}
