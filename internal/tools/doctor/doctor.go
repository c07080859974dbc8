//go:build linux

// Package doctor checks whether a host can be a switch, and says how to mend what
// it finds. It changes nothing. Start with Run in doctor.go, which lists the checks.
package doctor

import (
	"fmt"
	"os/exec"

	"github.com/vishvananda/netlink"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/xdp"
)

// Status grades a finding.
type Status string

// Only Fail keeps a switch from working.
const (
	OK     Status = "ok"
	Absent Status = "absent" // of an optional program
	Warn   Status = "warn"
	Fail   Status = "fail"
)

// Finding is the result of one check. All but OK have a remedy.
type Finding struct {
	Check   string `json:"check"`
	Subject string `json:"subject,omitempty"`
	Status  Status `json:"status"`
	Detail  string `json:"detail"`
	Remedy  string `json:"remedy,omitempty"`
}

// Options describe the switch that the host is meant to be.
type Options struct {
	// Interfaces defaults to every Ethernet interface that is up.
	Interfaces []string
	PinDir     string
	Site       address.Site
	// Nodes are the other nodes, whose pools need routes.
	Nodes []address.Node
	// MTU is the controller's, between switches.
	MTU int
	// Mode is the switch's; empty means auto.
	Mode xdp.Mode
	// LocalCache says that the node's cache runs on this host, with its peer listener on PeerPort.
	LocalCache bool
	PeerPort   uint16
	// GuessLocalCache replaces LocalCache by whether the host has a hairpin, or a single port.
	GuessLocalCache bool
}

// Run checks the calling thread's network namespace.
func Run(o Options) []Finding {
	var r report
	r.kernel()
	privileged := r.privileges()
	r.program(privileged)
	r.setUp(o)
	return r
}

// setUp checks what an operator has configured.
func (r *report) setUp(o Options) {
	r.ipv6()
	r.filesystem(o.PinDir)
	ports := r.interfaces(o)
	if o.GuessLocalCache {
		_, absent := netlink.LinkByName(hostnet.HairpinCache)
		o.LocalCache = absent == nil || len(ports) == 1
	}
	towardsPools := r.routes(o, ports)
	r.firewall(o, ports, towardsPools)
	r.programs()
}

type report []Finding

// check names a finding that is yet to be graded.
type check struct {
	report        *report
	name, subject string
}

func (r *report) on(name, subject string) check { return check{r, name, subject} }

func (c check) ok(format string, args ...any) { c.found(OK, "", format, args...) }

func (c check) found(status Status, remedy, format string, args ...any) {
	*c.report = append(*c.report, Finding{c.name, c.subject, status, fmt.Sprintf(format, args...), remedy})
}

// programs only looks on PATH: some of these start a server on any invocation.
func (r *report) programs() {
	for _, p := range []struct{ name, use, remedy string }{
		{"clp", "plan --strategy ra", "apt install coinor-clp"},
		{"cbc", "plan --strategy exact and single-copy", "apt install coinor-cbc"},
		{"etcd", "standby controllers", "apt install etcd-server"},
		{"nginx", "demo --scenario stock-cache", "apt install nginx"},
		{"mn", "demo --backend bmv2", "apt install mininet"},
		{"simple_switch_grpc", "demo --backend bmv2", "install it as https://github.com/p4lang/behavioral-model says"},
		{"p4c-bm2-ss", "changing the P4 program", "install it as https://github.com/p4lang/p4c says"},
	} {
		if path, err := exec.LookPath(p.name); err == nil {
			r.on("program", p.name).ok("%s", path)
		} else {
			r.on("program", p.name).found(Absent, p.remedy, "needed only for %s", p.use)
		}
	}
}
