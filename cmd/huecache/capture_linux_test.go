package main

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"huecache/internal/address"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
	"huecache/internal/tools/tracing"
)

// capture returns once the capture runs. stop ends it as Ctrl-C does.
func (s *liveSwitch) capture(args ...string) (stop func()) {
	cmd := exec.Command("huecache", append([]string{"capture"}, args...)...)
	messages, writer, err := os.Pipe()
	succeed(s.T, err)
	s.Cleanup(func() { messages.Close() })
	cmd.Stderr = writer
	succeed(s.T, s.host.Start(cmd))
	writer.Close()
	if line, _ := bufio.NewReader(messages).ReadString('\n'); !strings.HasPrefix(line, "capturing on eth1, eth2") {
		s.Fatalf("the capture says %q", line)
	}
	return func() {
		succeed(s.T, cmd.Process.Signal(syscall.SIGINT))
		if err := cmd.Wait(); err != nil {
			s.Fatalf("%v: %s", err, labtest.Must(io.ReadAll(messages)))
		}
	}
}

// dissect returns a line of fields for each packet that passes a filter.
func dissect(t *testing.T, file, filter string, args ...string) string {
	cmd := exec.Command(testenv.Program(t, "tshark"), append([]string{"-n", "-r", file, "-Y", filter, "-T", "fields",
		"-X", "lua_script:" + testenv.Repo("packaging", "wireshark", "huecache.lua")}, args...)...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil || strings.Contains(stderr.String(), "Lua") {
		t.Fatalf("tshark: %v: %s", err, &stderr)
	}
	return string(out)
}

func TestACaptureHasASteeredPacketBeforeAndAfter(t *testing.T) {
	onBothBackEnds(t, func(s *liveSwitch) {
		s.load(s.file("entries", liveEntries))
		file := filepath.Join(s.dir, "ports.pcap")
		args, after := []string{"--output", file}, "eth4:after\tXDP_REDIRECT"
		if !s.isXDP {
			args, after = append(args, "--interface", "eth*"), "eth2:after\t"
		}
		programs := func() string { return labtest.Shell(s, s.host, "ip link | grep prog/xdp || true") }
		own := programs()
		stop := s.capture(args...)
		_, sent := s.send(s.segment("/film", 1, "syn"))
		stop()
		if now := programs(); now != own {
			s.Errorf("after the capture the ports run\n%s\nin the place of\n%s", now, own)
		}

		hash := address.HashKey("/film")
		got := dissect(s.T, file, fmt.Sprintf(`huecache.hash == "%s"`, hash), "-e", "frame.number",
			"-e", "frame.interface_name", "-e", "frame.comment", "-e", "frame.len", "-e", "huecache.kind",
			"-e", "huecache.node", "-e", "huecache.slice")
		s.expect(got, fmt.Sprintf(`^\d+\teth4:before\t\t74\tcontent\t0\t0x0%.3[1]s\n`+
			`\d+\t%[2]s\t114\thost,content,content\t1,2,0\t0x0%.3[1]s,0x0%.3[1]s\n$`, hash, after))

		// The frame from before, traced, gives the bytes that the switch sent.
		number, _, _ := strings.Cut(got, "\t")
		var trace tracing.Trace
		s.decode(&trace, "trace", "--pcap", file, "--packet", number)
		if trace.Leaves.Hex != hex.EncodeToString(sent) || !bytes.Contains(labtest.Must(os.ReadFile(file)), sent) {
			s.Errorf("the switch sent %x; the trace has %s, and the capture should hold it", sent, trace.Leaves.Hex)
		}
	})
}

func TestTheDissectorFollowsItsSitePrefix(t *testing.T) {
	file := filepath.Join(t.TempDir(), "one.pcap")
	frame := labtest.Must(tracing.Segment{
		Source:      netip.MustParseAddrPort("[fd68:7565:cac4:30::2]:7"),
		Destination: netip.MustParseAddrPort("[2001:db8:0:abc5:8001::100]:80"), Flags: "syn",
	}.Frame())
	succeed(t, os.WriteFile(file, pcapOf(t, frame), 0o600))
	fields := []string{"-e", "huecache.node", "-e", "huecache.class", "-e", "huecache.mask", "-e", "huecache.hash"}
	got := dissect(t, file, "huecache", append(fields, "-o", "huecache.site:2001:DB8::/48")...)
	if want := "2748\t5\t0x8001\t000000000100\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
