package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"huecache/internal/measure/lab"
	"huecache/internal/measure/lab/labtest"
	"huecache/internal/testenv"
)

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// machine is a host with files and processes of its own; see testdata/deploy/boot.
type machine struct {
	name, home string
	scripts    io.Writer
	statuses   chan string
	ran        int
}

func bootMachine(t *testing.T, l *lab.Lab, h *lab.Host, deb string) *machine {
	m := &machine{name: h.Name, home: filepath.Join(l.Dir, h.Name, "root"), statuses: make(chan string)}
	succeed(t, os.MkdirAll(m.home, 0o700))
	succeed(t, os.Link(deb, filepath.Join(m.home, filepath.Base(deb))))
	cmd := exec.Command("unshare", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc",
		testenv.Repo("cmd", "huecache", "testdata", "deploy", "boot"), h.Name)
	cmd.Dir, cmd.Env, cmd.Stderr = l.Dir, []string{}, os.Stderr
	m.scripts = labtest.Must(cmd.StdinPipe())
	statuses := bufio.NewScanner(labtest.Must(cmd.StdoutPipe()))
	succeed(t, h.Start(cmd))
	go func() {
		defer close(m.statuses)
		for statuses.Scan() {
			m.statuses <- statuses.Text()
		}
	}()
	t.Cleanup(func() {
		for _, log := range labtest.Must(filepath.Glob(filepath.Join(m.home, "*.log"))) {
			if t.Failed() {
				t.Logf("%s:\n%s", log, labtest.Must(os.ReadFile(log)))
			}
		}
	})
	return m
}

func (m *machine) run(t *testing.T, script string) {
	t.Helper()
	m.ran++
	path := filepath.Join(m.home, fmt.Sprint("step", m.ran))
	succeed(t, os.WriteFile(path, []byte(script), 0o600))
	fmt.Fprintln(m.scripts, path)
	status := "no end"
	select {
	case status = <-m.statuses:
	case <-time.After(90 * time.Second):
	}
	output, _ := os.ReadFile(path + ".out")
	output = output[max(0, len(output)-3000):]
	if status != "0" {
		t.Fatalf("on %s, exit status %q:\n%s", m.name, status, output)
	}
}

// sharedLink joins hosts by a bridge, at 2001:db8::1 and up, and names them in
// the lab's hosts file.
func sharedLink(t *testing.T, l *lab.Lab, names ...string) map[string]*lab.Host {
	link, hosts, list := labtest.Must(l.Host("link")), map[string]*lab.Host{}, "127.0.0.1 localhost\n"
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "bridge"}, MulticastSnooping: new(false)}
	succeed(t, link.Netlink.LinkAdd(bridge))
	succeed(t, link.Netlink.LinkSetUp(bridge))
	addr := netip.MustParseAddr("2001:db8::")
	for _, name := range names {
		addr, hosts[name] = addr.Next(), labtest.Must(l.Host(name))
		port := labtest.Must(l.Connect(hosts[name], "eth0", link, name, 0))
		succeed(t, port.AddAddress(netip.PrefixFrom(addr, 64)))
		succeed(t, link.Netlink.LinkSetMaster(port.Peer.Link, bridge))
		// With GRO a veth takes redirected frames, as a wire does.
		succeed(t, link.Run(exec.Command("ethtool", "-K", name, "gro", "on")))
		list += fmt.Sprintln(addr, name)
	}
	succeed(t, os.WriteFile(filepath.Join(l.Dir, "hosts"), []byte(list), 0o644))
	return hosts
}

func buildPackage(t *testing.T, dir string) string {
	cmd := exec.Command(testenv.Repo("packaging", "deb"), labtest.Must(exec.LookPath("huecache")), runtime.GOARCH,
		"1.0", dir)
	cmd.Env = append(os.Environ(), "DPKG_DEB_COMPRESSOR_TYPE=none")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return filepath.Join(dir, "huecache_1.0_"+runtime.GOARCH+".deb")
}

var guideBlock = regexp.MustCompile("(?s)```sh\n(.*?)\n(.*?)```")

// TestDeployGuide runs every shell block of the guide, on the hosts that it names.
// Only scp and systemctl are stand-ins.
func TestDeployGuide(t *testing.T) {
	for _, program := range []string{"dpkg-deb", "curl", "ethtool", "systemd-analyze"} {
		testenv.Program(t, program)
	}
	l := labtest.New(t)
	hosts, deb := sharedLink(t, l, "tokyo", "osaka", "nagoya", "origin.example"), buildPackage(t, l.Dir)
	video, fetches := make([]byte, 300_000), new(atomic.Int32)
	_, _ = rand.NewChaCha8([32]byte{}).Read(video)
	origin := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		w.Header().Set("Cache-Control", "max-age=3600")
		http.ServeContent(w, r, "video.mp4", time.Unix(1e9, 0), bytes.NewReader(video))
	})}
	listener := labtest.Must(hosts["origin.example"].Listen("tcp", "[::]:80"))
	go origin.Serve(listener) //nolint:errcheck // it ends only through Close
	defer origin.Close()
	machines := map[string]*machine{}
	for _, name := range []string{"tokyo", "osaka", "nagoya"} {
		machines[name] = bootMachine(t, l, hosts[name], deb)
	}

	guide := labtest.Must(os.ReadFile(testenv.Repo("docs", "start", "deploy.md")))
	for i, block := range guideBlock.FindAllStringSubmatch(string(guide), -1) {
		for name := range strings.SplitSeq(strings.TrimPrefix(block[1], "# on "), ", ") {
			if machines[name] == nil {
				t.Fatalf("a block starts with %q, which names no host", block[1])
			}
			machines[name].run(t, block[2])
		}
		if i == 0 {
			// What the package ships is valid as it is.
			machines["tokyo"].run(t, `huecache controller --check
				systemd-analyze verify --man=no /usr/lib/systemd/system/huecache-*.service 2>&1 | tee verdict
				[ "${PIPESTATUS[0]}" = 0 ] && ! grep huecache verdict`)
		}
	}

	machines["tokyo"].run(t,
		"curl -fsS --retry 30 --retry-delay 1 --retry-all-errors http://osaka/video.mp4 | cmp - video.mp4")
	got := labtest.Must(os.ReadFile(filepath.Join(machines["tokyo"].home, "video.mp4")))
	if !bytes.Equal(got, video) || fetches.Load() != 1 {
		t.Errorf("got %d bytes of %d, after %d fetches from the origin; want the same bytes after one",
			len(got), len(video), fetches.Load())
	}
	for name, want := range map[string]bool{"osaka": true, "nagoya": false} {
		if attached := labtest.Must(hosts[name].Netlink.LinkByName("eth0")).Attrs().Xdp.Attached; attached != want {
			t.Errorf("XDP is attached on %s: %t", name, attached)
		}
	}
}
