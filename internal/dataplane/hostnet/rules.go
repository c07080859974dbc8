//go:build linux

package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The policy routing that this package owns.
const (
	localTable  = 26741 // every destination is local
	switchTable = 26742 // every destination is behind the switch
	// The rules have the priorities from firstPriority to lastPriority, before the
	// main table's, unless they must move ahead of one of the host's own.
	lastPriority  = 26741
	firstPriority = lastPriority - 5
	loopback      = 1

	// RouterMark makes a route lookup ignore these rules.
	RouterMark = 1 << 30
)

func newRule(priority int, iface string, table int) *netlink.Rule {
	rule := netlink.NewRule()
	rule.Family, rule.Priority, rule.IifName, rule.Table = unix.AF_INET6, priority, iface, table
	// systemd-networkd removes the rules of every other protocol that it did not make.
	rule.Protocol = unix.RTPROT_KERNEL
	return rule
}

// acceptRule delivers to this host what arrives on an interface for a prefix.
func acceptRule(iface string, to netip.Prefix) *netlink.Rule {
	rule := newRule(lastPriority, iface, localTable)
	rule.Dst = IPNet(to)
	if to.Addr().Is4() {
		rule.Family = unix.AF_INET
	}
	return rule
}

func isOurs(r netlink.Rule) bool { return r.Table == localTable || r.Table == switchTable }

func ruleKey(r *netlink.Rule) string {
	return fmt.Sprint(r.Family, r.Priority, r.IifName, r.Src, r.Dst, r.Table, r.Goto, r.Sport, r.Dport)
}

// setRules makes `want` the only ones among our rules that `owns` holds for. It adds
// before it removes, and writes nothing if they are as wanted.
func setRules(want []*netlink.Rule, owns func(netlink.Rule) bool) error {
	have, err := netlink.RuleList(netlink.FAMILY_ALL)
	if err != nil {
		return fmt.Errorf("read the routing rules: %w", err)
	}
	present, wanted := map[string]bool{}, map[string]bool{}
	for _, rule := range have {
		present[ruleKey(&rule)] = true
	}
	// A rule's target comes after it, and is added first.
	for _, rule := range slices.Backward(want) {
		lead := leadOver(have, rule.Family)
		rule.Priority -= lead
		if rule.Goto > 0 {
			rule.Goto -= lead
		}
		wanted[ruleKey(rule)] = true
		if present[ruleKey(rule)] {
			continue
		}
		if err := netlink.RuleAdd(rule); err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("add a routing rule, which needs CAP_NET_ADMIN and multiple routing tables: %w", err)
		}
	}
	for _, rule := range have {
		if isOurs(rule) && owns(rule) && !wanted[ruleKey(&rule)] {
			if failed := netlink.RuleDel(&rule); !errors.Is(failed, unix.ENOENT) {
				err = errors.Join(err, failed)
			}
		}
	}
	return err
}

// leadOver says how far our rules must move to come before the host's own, any of
// which might capture a content address. Ours match nothing else that those route.
func leadOver(rules []netlink.Rule, family int) (lead int) {
	for _, r := range rules {
		// Nothing fits before the lowest priorities.
		if r.Family == family && !isOurs(r) && r.Priority > lastPriority-firstPriority+1 {
			lead = max(lead, lastPriority+1-r.Priority)
		}
	}
	return lead
}

// addRoute adds a route unless its table has one for that prefix.
func addRoute(route *netlink.Route) error {
	if err := netlink.RouteAdd(route); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add a route to %s, which needs CAP_NET_ADMIN: %w", route.Dst, err)
	}
	return nil
}
