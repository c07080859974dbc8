package main

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// These are the stages of TestDeployGuide that go beyond the guide's commands.

// edit changes the description on tokyo, and installs the bundles.
func (g *guideNetwork) edit(t *testing.T, old, replacement string) (string, error) {
	t.Helper()
	path := g.tokyo.home("network.yaml")
	text := string(labtest.Must(os.ReadFile(path)))
	if !strings.Contains(text, old) {
		t.Fatalf("the description lacks %q:\n%s", old, text)
	}
	succeed(t, os.WriteFile(path, []byte(strings.Replace(text, old, replacement, 1)), 0o644))
	return g.tokyo.try(installAll)
}

const servicePIDs = "systemctl show --property MainPID huecache-{controller,switch,routes,cache}"

func (g *guideNetwork) refuseWrongBundles(t *testing.T) {
	const listFiles = "sha256sum /etc/huecache/*"
	before := g.osaka.run(t, listFiles)
	for script, want := range map[string]string{
		"ssh osaka huecache install - < bundles/nagoya.tar":                 "this host lacks that address",
		"head -c 1000 bundles/osaka.tar | ssh osaka huecache install -":     "no whole bundle",
		"ssh osaka huecache install - < network.yaml":                       "no whole bundle",
		"ssh osaka setpriv --reuid 1 huecache install - <bundles/osaka.tar": "needs root",
	} {
		if output, err := g.tokyo.try(script); err == nil || !strings.Contains(output, want) {
			t.Errorf("%s printed %q; want a failure with %q", script, output, want)
		}
	}
	expectOutput(t, g.osaka, listFiles, before)
	expectOutput(t, g.tokyo, "ssh osaka huecache install - < bundles/osaka.tar", "osaka: up to date\n")
}

func (g *guideNetwork) renew(t *testing.T) {
	const hashKey = "sha256sum /etc/huecache/cache.pem"
	key, pids := g.tokyo.run(t, hashKey), g.tokyo.run(t, servicePIDs)
	g.tokyo.run(t, "huecache bundle network.yaml --renew; "+installAll)
	expectOutput(t, g.tokyo, servicePIDs, pids)
	if g.tokyo.run(t, hashKey) == key {
		t.Error("the certificate is the same")
	}
	awaitSwitches(t, g.tokyo, 3)
}

// awkwardLog means something to a shell and to systemd.
const awkwardLog = "/var/log/huecache/a b'c\"d\\e $HOME ${PATH} %n `id` $(id);#é.log"

func (g *guideNetwork) passOptions(t *testing.T) {
	options := []string{"--access-log", awkwardLog, "--origin-ca", "", "--stop-timeout=1s"}
	list := string(labtest.Must(json.Marshal(options)))
	printed, err := g.edit(t, "address: 192.0.2.2,", "address: 192.0.2.2, cache_options: "+list+",")
	succeed(t, err)
	succeed(t, shows(printed, "nagoya: up to date\nosaka: wrote /etc/huecache/cache.env\n"+
		"osaka: restarted huecache-cache\ntokyo: up to date"))
	commandLine := g.osaka.run(t, `cat "/proc/$(systemctl show --value --property MainPID huecache-cache)/cmdline"`)
	args := strings.Split(strings.TrimSuffix(commandLine, "\x00"), "\x00")
	if !slices.Equal(args[len(args)-len(options):], options) {
		t.Errorf("the cache's arguments are %q; want them to end in %q", args, options)
	}
	awaitSwitches(t, g.tokyo, 3)
	g.expectStoredVideo(t)
}

func (g *guideNetwork) rotateLog(t *testing.T) {
	for _, path := range []string{"/first", "/second", "/third"} {
		if path != "/first" {
			g.osaka.run(t, "logrotate --force /etc/logrotate.d/huecache")
		}
		succeed(t, g.get(g.client.DialContext, "http://192.0.2.2", path).Err)
		g.osaka.await(t, "grep "+path+" /var/log/huecache/*.log")
	}
	expectOutput(t, g.osaka, `cd /var/log/huecache; zcat -f *.log.2.gz *.log.1 *.log | grep -oE 'first|second|third'
		stat -c '%U %a' *`, "first\nsecond\nthird\n"+strings.Repeat("huecache-cache 640\n", 3))
}

// mendFailedInstall gives a cache a file that its host lacks, and then supplies the file.
func (g *guideNetwork) mendFailedInstall(t *testing.T) {
	printed, err := g.edit(t, "address: 192.0.2.3,",
		"address: 192.0.2.3, cache_options: [--token-file, /etc/huecache/token],")
	if err == nil || !strings.Contains(printed, "huecache-cache exits when it is started; see 'journalctl") {
		t.Fatalf("with a cache that cannot start, install printed:\n%s", printed)
	}
	g.nagoya.run(t, "echo secret >/etc/huecache/token; echo '# by hand' >>/etc/huecache/cache.env")
	g.tokyo.run(t, installAll)
	g.nagoya.run(t, "grep 'by hand' /etc/huecache/cache.env.before-bundle")
	awaitSwitches(t, g.tokyo, 3)
}

func (g *guideNetwork) addAndRemoveNode(t *testing.T) {
	kyoto := g.bootMachine(t, "kyoto", attach(t, g.link, "kyoto", 4).Host)
	kyoto.run(t, "dpkg -i huecache_*.deb")
	const node = `  - {name: kyoto, id: 26, host: {address: 192.0.2.4, ipv6: "2001:db8::4"}}` + "\n"
	const showRoute = "ip -6 route show fd68:7565:cac4:1a0::/60"
	printed, err := g.edit(t, "nodes:\n", "nodes:\n"+node)
	succeed(t, err)
	if strings.Contains(printed, "restarted") {
		t.Errorf("a service was restarted:\n%s", printed)
	}
	g.osaka.await(t, showRoute+" | grep 'via 2001:db8::4'")
	awaitSwitches(t, g.tokyo, 4)

	_, err = g.edit(t, node, "")
	succeed(t, err)
	g.osaka.await(t, `[ -z "$(`+showRoute+`)" ]`)
	g.tokyo.run(t, "huecache certs --revoke --node kyoto; "+installAll)
	kyoto.await(t, "journalctl --unit huecache-cache | grep revoked")
	kyoto.cutPower(t)
	awaitSwitches(t, g.tokyo, 3)
}

// intercept routes a subscriber's traffic for a server through osaka.
func (g *guideNetwork) intercept(t *testing.T) {
	labtest.Shell(t, g.server, "ip address add 198.51.100.80/32 dev eth0")
	labtest.Shell(t, g.client, "ip route add 198.51.100.0/24 via 192.0.2.2")
	g.osaka.run(t, "sysctl -w net.ipv4.ip_forward=1 net.ipv4.conf.{all,eth0}.send_redirects=0")
	for _, m := range []*machine{g.tokyo, g.osaka, g.nagoya} {
		m.run(t, "ip route add 198.51.100.0/24 via 192.0.2.80")
	}
	_, err := g.edit(t, "nodes:\n", "intercept: {clients: [192.0.2.99/32], servers: [198.51.100.0/24]}\nnodes:\n")
	succeed(t, err)
	awaitSwitches(t, g.tokyo, 3)
	// Until the switch has the controller's new entries, the host passes the flow on to the server.
	testenv.Eventually(t, "osaka's cache answers for the server", func() bool {
		result := g.get(g.client.DialContext, "http://198.51.100.80", "/intercepted")
		succeed(t, result.Err)
		return strings.Contains(result.CacheStatus, "osaka")
	})
	g.expectStoredVideo(t) // for a client that names the cache, on the same port
}

const forbidServices = `printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d; chmod +x /usr/sbin/policy-rc.d`

func (g *guideNetwork) upgradePackage(t *testing.T) {
	const cachePID = "systemctl show --property MainPID huecache-cache"
	pids, cache := g.osaka.run(t, servicePIDs), g.osaka.run(t, cachePID)
	g.osaka.run(t, forbidServices+"; dpkg -i huecache_*.deb")
	expectOutput(t, g.osaka, servicePIDs, pids)

	g.osaka.run(t, "rm /usr/sbin/policy-rc.d; dpkg -i huecache_*.deb")
	if g.osaka.run(t, cachePID) == cache {
		t.Error("an upgrade did not restart the cache")
	}
	g.osaka.run(t, "! systemctl is-active huecache-controller")
	// The upgrade has kept the bundle's files.
	expectOutput(t, g.tokyo, "ssh osaka huecache install - < bundles/osaka.tar", "osaka: up to date\n")
	awaitSwitches(t, g.tokyo, 3)
}

func expectNoSwitch(t *testing.T, m *machine) {
	t.Helper()
	if labtest.Must(m.host.Netlink.LinkByName("eth0")).Attrs().Xdp.Attached {
		t.Errorf("XDP is still attached on %s", m.name)
	}
	expectOutput(t, m, "ip -6 route show table all proto 104", "")
}

func (g *guideNetwork) removeSwitch(t *testing.T) {
	_, err := g.edit(t, "address: 192.0.2.2,", "address: 192.0.2.2, interfaces: [],")
	succeed(t, err)
	expectNoSwitch(t, g.osaka)
	expectOutput(t, g.osaka, `ls /etc/sysctl.d /etc/systemd/system/multi-user.target.wants /etc/huecache/*.pem`,
		"/etc/huecache/cache.pem\n\n/etc/sysctl.d:\n\n/etc/systemd/system/multi-user.target.wants:\n"+
			"huecache-cache.service\n")
	g.nagoya.await(t, `[ -z "$(ip -6 route show fd68:7565:cac4:20::/60)" ]`)
	awaitSwitches(t, g.tokyo, 2)
	g.expectStoredVideo(t)
}

func (g *guideNetwork) removePackage(t *testing.T) {
	g.follow(t, "Change the network")
	expectNoSwitch(t, g.nagoya)
	g.nagoya.run(t, `test -s /etc/huecache/cache.pem; ls /var/cache/huecache/*; ! ps -C huecache`)

	// A purge leaves only the operator's own file.
	g.nagoya.run(t, "dpkg --purge huecache")
	expectOutput(t, g.nagoya,
		`find /etc/{huecache,systemd,sysctl.d,logrotate.d} -path '*huecache*'
		find /var/{cache,log,lib} -maxdepth 1 -name 'huecache*'`, "/etc/huecache\n/etc/huecache/token\n")

	// Where policy forbids stopping the services, the switch keeps its program.
	pids := g.tokyo.run(t, servicePIDs)
	g.tokyo.run(t, forbidServices+"; dpkg --remove huecache")
	expectOutput(t, g.tokyo, servicePIDs, pids)
	if !labtest.Must(g.tokyo.host.Netlink.LinkByName("eth0")).Attrs().Xdp.Attached {
		t.Error("a running switch has lost its program")
	}
}
