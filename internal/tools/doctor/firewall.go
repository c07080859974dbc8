//go:build linux

package doctor

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"huecache/internal/dataplane/hostnet"
)

// ruleset is a part of the firewall, and the command that loads it.
type ruleset struct {
	text []byte
	load []string
}

var (
	// The tables of ip6tables may hold extensions that nft prints but cannot load.
	iptablesTable = regexp.MustCompile(`^ip6 (filter|raw|mangle|nat|security)$`)
	// A table with an owner would vanish with the nft that loads it.
	ownerFlag = regexp.MustCompile(`(?m)^\s*flags owner.*$`)
)

func installed(program string) bool {
	_, err := exec.LookPath(program)
	return err == nil
}

// readFirewall returns the rules that see IPv6.
func readFirewall() (sets []ruleset, err error) {
	output := func(command ...string) []byte {
		text, failed := exec.Command(command[0], command[1:]...).Output()
		if failed != nil {
			err = fmt.Errorf("%s: %w", strings.Join(command, " "), failed)
		}
		return text
	}
	save := func(tool string) {
		if text := output(tool + "-save"); bytes.Contains(text, []byte("COMMIT")) {
			sets = append(sets, ruleset{text, []string{tool + "-restore"}})
		}
	}
	if tables, _ := os.ReadFile("/proc/thread-self/net/ip6_tables_names"); len(tables) > 0 {
		save("ip6tables-legacy")
	}
	compatible := installed("ip6tables-nft-save")
	if !installed("nft") {
		if compatible {
			save("ip6tables-nft")
		}
		return sets, err
	}
	saved := false
	for line := range strings.Lines(string(output("nft", "list", "tables"))) {
		words := strings.Fields(line)
		if len(words) < 3 || words[1] != "inet" && words[1] != "ip6" {
			continue
		}
		text := output("nft", "list", "table", words[1], words[2])
		if compatible && iptablesTable.MatchString(words[1]+" "+words[2]) && madeByIptables(text) {
			if !saved {
				save("ip6tables-nft")
			}
			saved = true
		} else {
			// They go first, since ip6tables-restore replaces the tables that it has too.
			sets = slices.Insert(sets, 0, ruleset{ownerFlag.ReplaceAll(text, nil), []string{"nft", "-f", "-"}})
		}
	}
	return sets, err
}

// madeByIptables tells ip6tables' tables, whose chains have its names, from those of
// nft that only share a name with them.
func madeByIptables(table []byte) bool {
	return regexp.MustCompile(`chain (INPUT|FORWARD|OUTPUT|PREROUTING|POSTROUTING) `).Match(table)
}

// firewall tries the host's rules on a replica of it: no reading of rules could say
// what they do to packets that take an unusual way.
func (r *report) firewall(o Options, ports []netlink.Link, towardsPools []string) {
	c := r.on("firewall", "")
	sets, err := readFirewall()
	if err == nil && len(sets) == 0 {
		c.ok("no rule for IPv6 was found")
		return
	}
	var replica *replica
	if err == nil {
		replica, err = newReplica(o, ports, sets)
	}
	if err != nil {
		c.found(Warn, "run it with sudo, or check the rules against docs/operate/hosts.md", "not tried: %v", err)
		return
	}
	defer replica.close()
	if o.LocalCache {
		r.peerConnections(o, replica)
	} else {
		r.forwardedReplies(o, replica, towardsPools)
	}
}

func (r *report) peerConnections(o Options, replica *replica) {
	switch c := r.on("firewall", ""); {
	case !replica.accepts():
		c.found(Fail, fmt.Sprintf("in the chain that drops them, accept TCP port %d on %s: "+
			`nft insert rule inet filter input iifname "%[2]s" tcp dport %[1]d accept; or `+
			"firewall-cmd --permanent --zone=trusted --add-interface=%[2]s", o.PeerPort, hostnet.HairpinCache),
			"other caches cannot connect: their packets arrive on %s, from %s", hostnet.HairpinCache, o.Site)
	case !replica.connects():
		c.found(Fail, fmt.Sprintf("in the output chain, accept TCP port %d to %s, and its replies on %s",
			o.PeerPort, o.Site, hostnet.HairpinCache), "this cache cannot connect to others")
	default:
		c.ok("caches can connect in both directions")
	}
}

// forwardedReplies checks the way back to clients. Their requests cross in XDP, unseen
// by the firewall, but the replies go through the kernel.
func (r *report) forwardedReplies(o Options, replica *replica, towardsPools []string) {
	var dropped []string
	passed := false
	for _, in := range replica.ports {
		for _, out := range replica.ports {
			if in == out || len(towardsPools) > 0 && !slices.Contains(towardsPools, in.Name) {
				continue
			}
			if replica.forwardsReply(in, out) {
				passed = true
			} else {
				dropped = append(dropped, in.Name+" to "+out.Name)
			}
		}
	}
	status := Warn
	if !passed && len(o.Interfaces) > 0 {
		status = Fail
	}
	c := r.on("firewall", "")
	if dropped == nil {
		c.ok("it forwards the caches' replies")
	} else {
		c.found(status, fmt.Sprintf("accept 'ip6 saddr %s' ahead of the rules on state and on the reverse path, "+
			"in each chain that has them; for a cache on this host, give --local-cache", o.Site),
			"it drops replies to clients from %s: it has not seen their requests, and no route leads back to a "+
				"content address", strings.Join(dropped, ", "))
	}
}
