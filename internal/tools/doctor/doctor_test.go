//go:build linux

package doctor

import (
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

func examine(h *lab.Host, o Options) (r report) {
	_ = h.Do(func() error { r.setUp(o); return nil })
	return r
}

func expect(t *testing.T, findings []Finding, check, subject string, want Status) Finding {
	t.Helper()
	i := slices.IndexFunc(findings, func(f Finding) bool { return f.Check == check && f.Subject == subject })
	if i < 0 || findings[i].Status != want || (findings[i].Remedy == "") != (want == OK) {
		t.Fatalf("want %s %s to be %s, in %+v", check, subject, want, findings)
	}
	return findings[i]
}

func TestEachRemedyMendsItsFault(t *testing.T) {
	testenv.Program(t, "ethtool")
	l := labtest.New(t)
	host, peer := labtest.Must(l.Router("host")), labtest.Must(l.Host("peer"))
	port := labtest.Must(l.Connect(host, "eth0", peer, "far0", 0))
	o := Options{Interfaces: []string{"eth0"}, PinDir: filepath.Join(labtest.Must(l.BPFFS()), "huecache"),
		Site: address.DefaultSite, Nodes: []address.Node{2}, MTU: 1500}
	run := func(h *lab.Host, command string) {
		t.Helper()
		command, _, _ = strings.Cut(command, ", or")
		command = strings.ReplaceAll(command, "NEXT-HOP", port.Peer.LinkLocal.String()+" dev eth0")
		if err := h.Run(exec.Command("sh", "-c", command)); err != nil {
			t.Fatalf("%s: %v", command, err)
		}
	}
	labtest.Shell(t, peer, "ip addr add %s dev lo", o.Site.Source(2)) // so that no probe is waited for
	for _, fault := range []struct {
		cause, check, subject string
		status                Status
	}{
		{"true", "route", "node 2", Fail},
		{"sysctl -w net.ipv6.conf.all.forwarding=0", "kernel", "IPv6", Warn},
		{"ethtool -K eth0 tx on", "offloads", "eth0", Warn},
		{"ip link set eth0 mtu 1400", "mtu", "eth0", Fail},
		{"ip link set eth0 mtu 9000", "mtu", "eth0", Warn},
	} {
		run(host, fault.cause)
		run(host, expect(t, examine(host, o), fault.check, fault.subject, fault.status).Remedy)
		expect(t, examine(host, o), fault.check, fault.subject, OK)
	}
	expect(t, examine(host, o), "driver", "eth0", Warn)
	run(peer, "ethtool -K far0 gro on")
	o.Interfaces, o.Nodes = nil, nil
	findings := examine(host, o)
	expect(t, findings, "route", "node 2", OK)
	expect(t, findings, "bpffs", "", OK)
	if driversKnown(port) {
		expect(t, findings, "driver", "eth0", OK)
	}

	o.Interfaces, o.PinDir = []string{"lo", "none"}, filepath.Join(t.TempDir(), "huecache")
	t.Setenv("PATH", t.TempDir())
	findings = examine(host, o)
	for _, name := range [][2]string{{"interface", "lo"}, {"interface", "none"}, {"bpffs", ""}, {"route", "node 2"}} {
		expect(t, findings, name[0], name[1], Fail)
	}
	expect(t, findings, "program", "cbc", Absent)
}

func TestThisKernelTakesThePipeline(t *testing.T) {
	testenv.Root(t)
	findings := Run(Options{Interfaces: []string{"none"}})
	expect(t, findings, "kernel", "XDP", OK)
	expect(t, findings, "privileges", "", OK)
}

func TestKernelVersions(t *testing.T) {
	for release, want := range map[string]Status{"5.9.0-1-amd64": Warn, "5.18.0": Warn, "6.1.0-rc1": OK, "10.0": OK,
		"": Warn} {
		var r report
		r.release(release)
		expect(t, r, "kernel", "version", want)
	}
}
