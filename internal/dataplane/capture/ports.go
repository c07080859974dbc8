//go:build linux

package capture

import (
	"errors"
	"fmt"
	"net"
	"path"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
)

// programName is that of the switch's XDP program.
const programName = "steer"

const noProgram = 0

type port struct {
	name  string
	index int
	// program is the ID of the switch's XDP program, or noProgram.
	program ebpf.ProgramID
}

func findPorts(patterns []string) (ports []port, _ error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, err
	}
	for _, pattern := range patterns {
		if !slices.ContainsFunc(links, func(l netlink.Link) bool { return matches(pattern, l) }) {
			return nil, fmt.Errorf("no interface is named %.40q here; run this in the switch's network namespace",
				pattern)
		}
	}
	for _, l := range links {
		isNamed := slices.ContainsFunc(patterns, func(pattern string) bool { return matches(pattern, l) })
		if !isNamed && len(patterns) > 0 {
			continue
		}
		program, err := switchProgram(l)
		switch {
		case err != nil:
			return nil, err
		case !isNamed && program == noProgram:
			continue
		case l.Attrs().EncapType != "ether" && l.Attrs().Flags&net.FlagLoopback == 0:
			return nil, fmt.Errorf("%s is no Ethernet interface", l.Attrs().Name)
		}
		ports = append(ports, port{l.Attrs().Name, l.Attrs().Index, program})
	}
	if len(ports) == 0 {
		return nil, errors.New("no interface here runs an XDP switch; run this in the switch's network namespace, " +
			"or name BMv2's ports with --interface")
	}
	return ports, nil
}

func matches(pattern string, l netlink.Link) bool {
	matched, _ := path.Match(pattern, l.Attrs().Name) // a malformed pattern matches nothing
	return matched
}

// switchProgram returns noProgram for an interface with another XDP program too.
func switchProgram(l netlink.Link) (ebpf.ProgramID, error) {
	attached := l.Attrs().Xdp
	if attached == nil || attached.ProgId == noProgram {
		return noProgram, nil
	}
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(attached.ProgId))
	if err != nil {
		return noProgram, fmt.Errorf("open the XDP program of %s, which needs root: %w", l.Attrs().Name, err)
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil || info.Name != programName {
		return noProgram, err
	}
	return ebpf.ProgramID(attached.ProgId), nil
}
