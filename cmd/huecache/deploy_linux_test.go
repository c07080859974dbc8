package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/rig"
	"huecache/internal/testenv"
)

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// deployment is a lab with an origin, and with machines that have the package's file in root's home.
type deployment struct {
	*lab.Lab
	network rig.Network
	origin  rig.Origin
	deb     string
}

func newDeployment(t *testing.T, hostsFile string) *deployment {
	for _, program := range []string{"dpkg-deb", "curl", "ethtool", "systemctl", "unshare"} {
		testenv.Program(t, program)
	}
	l := labtest.New(t)
	d := &deployment{Lab: l, network: rig.Network{Lab: l, Maker: l}}
	succeed(t, os.WriteFile(filepath.Join(d.Dir, "hosts"), []byte("127.0.0.1 localhost\n"+hostsFile), 0o644))

	binary := labtest.Must(exec.LookPath("huecache"))
	build := exec.Command(testenv.Repo("packaging", "deb"), binary, runtime.GOARCH, "1.0", d.Dir)
	build.Env = append(os.Environ(), "DPKG_DEB_COMPRESSOR_TYPE=none")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	d.deb = filepath.Join(d.Dir, "huecache_1.0_"+runtime.GOARCH+".deb")
	return d
}

func (d *deployment) bootMachine(t *testing.T, name string, host *lab.Host) *machine {
	m := newMachine(t, d.Lab, name)
	succeed(t, os.MkdirAll(m.home(""), 0o755))
	succeed(t, os.Link(d.deb, m.home(filepath.Base(d.deb))))
	m.boot(t, host)
	return m
}

func (d *deployment) serveOrigin(t *testing.T, host *lab.Host) {
	succeed(t, d.network.Serve(host, ":80", &d.origin))
}

// get asks a server for a path on a new connection, and checks the body.
func (d *deployment) get(dial rig.Dial, server, path string) rig.Result {
	return rig.NewClient(&d.origin, dial).WithoutKeepAlive().Get(context.Background(), server, path)
}

// letRedirectsIn turns GRO on at the far end of a host's veth, which then takes redirected frames as a wire does.
func letRedirectsIn(t *testing.T, far *lab.Host, portName string) {
	succeed(t, far.Run(exec.Command("ethtool", "-K", portName, "gro", "on")))
}

// attach makes a host on the guide's link, at 192.0.2.n and 2001:db8::n.
func attach(t *testing.T, link *rig.Hub, name string, n int) *lab.Port {
	portName := link.NextPort()
	eth0 := labtest.Must(link.Plug(name, portName, netip.MustParseAddr(fmt.Sprint("2001:db8::", n))))
	succeed(t, eth0.AddAddress(netip.MustParsePrefix(fmt.Sprintf("192.0.2.%d/24", n))))
	letRedirectsIn(t, link.Host, portName)
	return eth0
}

// guideStep is a block of the guide: commands to run, or a file to save.
type guideStep struct {
	hosts      []string
	file, text string
	// output is the block that follows it, if that shows what the commands print.
	output string
}

var (
	guideBlock  = regexp.MustCompile("(?s)```(sh|yaml|text)\n(.*?)```")
	guideTarget = regexp.MustCompile(`^# on ([a-z, ]+?)(?:, as (\S+))?\n`)
)

// readGuide returns the steps under each heading of the guide, leaving out the numbers of the headings.
func readGuide(t *testing.T) map[string][]guideStep {
	page := string(labtest.Must(os.ReadFile(testenv.Repo("docs", "start", "deploy.md"))))
	sections := map[string][]guideStep{}
	for section := range strings.SplitSeq(page, "\n## ") {
		heading, _, _ := strings.Cut(strings.TrimLeft(section, "0123456789. "), "\n")
		for _, block := range guideBlock.FindAllStringSubmatch(section, -1) {
			steps := sections[heading]
			if block[1] == "text" {
				steps[len(steps)-1].output = block[2]
				continue
			}
			target := guideTarget.FindStringSubmatch(block[2])
			if target == nil {
				t.Fatalf("this block of the guide names no host:\n%s", block[2])
			}
			text := strings.TrimPrefix(block[2], target[0])
			step := guideStep{hosts: strings.Split(target[1], ", "), file: target[2], text: text}
			sections[heading] = append(steps, step)
		}
	}
	return sections
}

// deploymentSections are the parts of the guide that lead to a working network.
var deploymentSections = []string{
	"Install the package", "Describe the network", "Write and install the bundles", "Check it",
}

func TestTheGuideTakesAtMostTenCommandsAndRepeatsNoValue(t *testing.T) {
	guide := readGuide(t)
	commands, typed := 0, ""
	for _, heading := range deploymentSections {
		for _, step := range guide[heading] {
			typed += step.text
			if step.file != "" {
				commands++
				continue
			}
			// A loop over the bundles counts once for each of the three.
			commands += len(step.hosts) * (strings.Count(step.text, "\n") + 2*strings.Count(step.text, "; done"))
		}
	}
	if commands == 0 || commands > 10 {
		t.Errorf("the guide takes %d commands", commands)
	}
	for _, value := range []string{"tokyo", "osaka", "nagoya", "192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.0/24",
		"origin.example", "1GB"} {
		if count := strings.Count(typed, value); count != 1 {
			t.Errorf("%s is typed %d times", value, count)
		}
	}
}

// guideNetwork is the guide's hosts.
type guideNetwork struct {
	*deployment
	link                 *rig.Hub
	server, client       *lab.Host
	tokyo, osaka, nagoya *machine
	// stored names a file that osaka has stored.
	stored string
	// unread has the sections that have not been followed yet.
	unread map[string][]guideStep
}

// installAll is the guide's pair of commands.
const installAll = `huecache bundle network.yaml
	for bundle in bundles/*.tar; do ssh "$(basename "$bundle" .tar)" huecache install - < "$bundle"; done`

const networkDoctor = "huecache doctor --controller localhost --cert certs/admin-main.pem"

// follow does what a section says, and checks that the output that it shows is printed.
func (g *guideNetwork) follow(t *testing.T, heading string) (printed string) {
	t.Helper()
	machines := map[string]*machine{"tokyo": g.tokyo, "osaka": g.osaka, "nagoya": g.nagoya}
	if len(g.unread[heading]) == 0 {
		t.Fatalf("the guide has no steps under %q", heading)
	}
	for _, step := range g.unread[heading] {
		for _, name := range step.hosts {
			m := machines[name]
			switch {
			case step.file != "":
				succeed(t, os.WriteFile(m.home(step.file), []byte(step.text), 0o644))
			case strings.HasPrefix(step.text, "huecache doctor"): // the guide says to run it again
				testenv.EventuallyNil(t, func() error {
					output, err := m.try(step.text)
					return errors.Join(err, shows(output, step.output))
				})
			default:
				output := m.run(t, step.text)
				succeed(t, shows(output, step.output))
				printed += output
			}
		}
	}
	delete(g.unread, heading)
	return printed
}

var variableParts = regexp.MustCompile(`[\d\s…]+`)

// shows checks that a command's output holds what the guide shows, but for numbers and spacing.
func shows(output, shown string) error {
	if !strings.Contains(variableParts.ReplaceAllString(output, ""), variableParts.ReplaceAllString(shown, "")) {
		return fmt.Errorf("the guide shows\n%s\nand the commands printed\n%s", shown, output)
	}
	return nil
}

// TestDeployGuide follows the guide under systemd, and then operates the network that it has made.
// Only ssh is a stand-in.
func TestDeployGuide(t *testing.T) {
	testenv.Program(t, "logrotate")
	d := newDeployment(t, "192.0.2.1 tokyo\n192.0.2.2 osaka\n192.0.2.3 nagoya\n192.0.2.4 kyoto\n"+
		"192.0.2.80 origin.example\n")
	link := labtest.Must(d.network.BridgeHub("link"))
	origin := attach(t, link, "origin", 80).Host
	d.serveOrigin(t, origin)
	g := &guideNetwork{
		deployment: d, link: link, unread: readGuide(t),
		server: origin,
		client: attach(t, link, "client", 99).Host,
		tokyo:  d.bootMachine(t, "tokyo", attach(t, link, "tokyo", 1).Host),
		osaka:  d.bootMachine(t, "osaka", attach(t, link, "osaka", 2).Host),
		nagoya: d.bootMachine(t, "nagoya", attach(t, link, "nagoya", 3).Host),
	}
	for _, stage := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"start without switches", g.startWithoutSwitches},
		{"refuse the wrong bundle", g.refuseWrongBundles},
		{"add switches under load", g.addSwitches},
		{"reboot a host", g.reboot},
		{"renew the certificates", g.renew},
		{"pass options as text", g.passOptions},
		{"rotate the log", g.rotateLog},
		{"mend a failed install", g.mendFailedInstall},
		{"add and remove a node", g.addAndRemoveNode},
		{"intercept a subscriber", g.intercept},
		{"upgrade the package", g.upgradePackage},
		{"take a switch away", g.removeSwitch},
		{"remove the package", g.removePackage},
	} {
		// These are no subtests, because each needs the machines as the last has left them.
		began := time.Now()
		stage.run(t)
		t.Logf("%s: done in %.1f s", stage.name, time.Since(began).Seconds())
	}
	for heading := range g.unread {
		t.Errorf("the steps under %q were not followed", heading)
	}
}

func (g *guideNetwork) startWithoutSwitches(t *testing.T) {
	g.follow(t, deploymentSections[0])
	// What the package ships is valid as it is, and is not started.
	g.tokyo.run(t, `huecache controller --check
		ls /usr/share/doc/huecache/{packaging/{prometheus/alerts.yaml,grafana/huecache.json},docs/start/deploy.md}
		set -o pipefail
		systemd-analyze verify --man=no /usr/lib/systemd/system/huecache-*.service 2>&1 | tee verdict
		if grep huecache verdict || systemctl is-active 'huecache-*'; then false; fi`)
	for _, heading := range deploymentSections[1:] {
		g.follow(t, heading)
	}
	g.tryIt(t)
	expectOutput(t, g.osaka, `ps -C huecache -o user:20=; sysctl -n net.ipv6.conf.all.forwarding`,
		"huecache-cache\n0\n")
	expectOutput(t, g.tokyo, `cd /etc/huecache; stat -c '%n %U %a' *.pem controller.yaml`,
		"cache.pem huecache-cache 400\ncontroller.pem huecache-controller 400\n"+
			"controller.yaml huecache-controller 400\n")
}

// tryIt waits until the caches share a file as the guide shows. A cache goes to the origin rather than wait for
// a slow peer, so on a busy machine that may take more than one file. Every body must be right.
func (g *guideNetwork) tryIt(t *testing.T) {
	step, files := g.unread["Try it"][0], 0
	delete(g.unread, "Try it")
	testenv.EventuallyNil(t, func() error {
		files++
		g.stored = fmt.Sprintf("video%d.mp4", files)
		output := g.tokyo.run(t, strings.ReplaceAll(step.text, "video.mp4", g.stored))
		download := labtest.Must(os.ReadFile(g.tokyo.home(g.stored)))
		succeed(t, rig.ObjectAt("/"+g.stored).Check(bytes.NewReader(download)))
		return shows(output, step.output)
	})
}

func expectOutput(t *testing.T, m *machine, script, want string) {
	t.Helper()
	if got := m.run(t, script); got != want {
		t.Fatalf("on %s, %s\nprinted:\n%s\nwant:\n%s", m.name, script, got, want)
	}
}

func (g *guideNetwork) addSwitches(t *testing.T) {
	// The kernel would drop this route when forwarding is turned on.
	g.osaka.run(t, "sysctl -w net.ipv6.conf.eth0.accept_ra=1; ip route add 2001:db8:f::/48 via 2001:db8::80 proto ra")
	load, stop := context.WithCancel(t.Context())
	defer stop()
	failure := make(chan error, 1)
	go func() {
		var err error
		for i := 0; err == nil && load.Err() == nil; i++ {
			err = g.get(g.client.DialContext, fmt.Sprint("http://192.0.2.", 1+i%3), fmt.Sprint("/part", i/3)).Err
			time.Sleep(20 * time.Millisecond)
		}
		failure <- err
	}()
	printed := g.follow(t, "Add switches")
	awaitSwitches(t, g.tokyo, 3)
	stop()
	succeed(t, <-failure)
	if strings.Contains(printed, "restarted") {
		t.Errorf("a service was restarted:\n%s", printed)
	}
	expectOutput(t, g.osaka, "sysctl -n net.ipv6.conf.eth0.accept_ra net.ipv6.conf.all.forwarding", "2\n1\n")
	g.expectStoredVideo(t)
}

// awaitSwitches waits until the network is healthy, and a number of switches have their tables.
func awaitSwitches(t *testing.T, controller *machine, count int) {
	t.Helper()
	controller.await(t, fmt.Sprintf(`[ "$(huecache status --cert certs/admin-main.pem --json |
		grep -c '"switch": "current"')" = %d ] && %s`, count, networkDoctor))
}

func (g *guideNetwork) expectStoredVideo(t *testing.T) {
	t.Helper()
	result := g.get(g.client.DialContext, "http://192.0.2.2", "/"+g.stored)
	succeed(t, result.Err)
	if !strings.HasPrefix(result.CacheStatus, "osaka; hit") {
		t.Fatalf("osaka has lost its copy: %s", result.CacheStatus)
	}
}

func (g *guideNetwork) reboot(t *testing.T) {
	const hasRoutes = `ip -6 route show fd68:7565:cac4:10::/60 | grep 'via 2001:db8::1 dev eth0' &&
		ip -6 route show fd68:7565:cac4:20::/60 | grep 'via 2001:db8::2 dev eth0'`
	g.nagoya.run(t, hasRoutes)
	g.nagoya.cutPower(t)
	labtest.Shell(t, g.nagoya.host, "ip link delete eth0")
	g.nagoya.boot(t, attach(t, g.link, "nagoya", 3).Host)
	g.nagoya.await(t, hasRoutes)
	g.nagoya.await(t, "curl -fsS http://127.0.0.1:9571/healthz && curl -fsS http://127.0.0.1:9572/readyz")
	expectOutput(t, g.nagoya, "sysctl -n net.ipv6.conf.all.forwarding", "1\n")
	awaitSwitches(t, g.tokyo, 3)
	// Its cache reaches another's pool, through both switches.
	g.nagoya.await(t, "ss -Htn state established dport 8081 | grep -F '[fd68:7565:cac4:20::1]:8081'")

	// A network manager that deletes the routes does no lasting harm.
	g.nagoya.run(t, "ip -6 route flush proto 104")
	g.nagoya.await(t, hasRoutes)
}
