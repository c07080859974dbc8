package deploy

import (
	"cmp"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"huecache/controlplane"
)

// controllerHostName names the bundle of a controller that is on no node's host.
const controllerHostName = "controller"

// maxBundleName leaves room in a file name for a certificate's role and a suffix.
const maxBundleName = 200

// reservedFlags are the flags that a bundle sets itself, each with the setting to use in its place.
var reservedFlags = map[string]map[string]string{
	"cache": {
		"--capacity": "capacity", "--metrics": "metrics", "--name": "the node's name", "--cert": "the bundle's own",
		"--controller": "controller: true",
	},
	"switch": {
		"--interface": "interfaces", "--metrics": "metrics", "--cert": "the bundle's own",
		"--listen": "the node's switch.address", "--device-id": "the node's switch.device_id",
		"--local-cache": "the node's no_cache", "--detach": "an empty list of interfaces",
		"--pin-dir": "the default, which the package looks in",
	},
}

// interfaceName is what Linux allows, less the characters that --interface reads as a list's punctuation.
var interfaceName = regexp.MustCompile(`^[!#-+\-.0-9;-~]{1,15}$`)

func (n *Network) checkHosts(checkOptions OptionChecker) error {
	defaults := n.config.Hosts
	for _, own := range []struct {
		key   []any
		isSet bool
	}{
		{[]any{"address"}, defaults.Address.IsValid()},
		{[]any{"ipv6"}, defaults.IPv6.IsValid()},
		{[]any{"controller"}, defaults.Controller},
		{[]any{"bgp", "router_id"}, defaults.BGP.RouterID.IsValid()},
	} {
		if own.isSet {
			return n.errorAt(append([]any{"hosts"}, own.key...), "hosts cannot share this; move it to a node's host")
		}
	}
	if err := n.checkValues([]any{"hosts"}, defaults, checkOptions); err != nil {
		return err
	}
	for i, h := range n.hosts {
		err := cmp.Or(n.checkValues(h.setting(), h.node.Host, checkOptions), n.checkComplete(h), n.checkSwitch(h),
			n.checkDistinct(h, n.hosts[:i]))
		if err != nil {
			return err
		}
	}
	return nil
}

// checkValues checks each value that is written under hosts, or under one node's host.
func (n *Network) checkValues(path []any, h controlplane.Host, checkOptions OptionChecker) error {
	at := func(keys ...any) []any { return slices.Concat(path, keys) }
	switch {
	case h.Address.IsValid() && !isUnicast(h.Address):
		return n.errorAt(at("address"), "other hosts cannot reach %s; give the host's own address", h.Address)
	case h.IPv6.IsValid() && !isUnicastIPv6(h.IPv6):
		return n.errorAt(at("ipv6"), "give a global or unique local IPv6 address, not %s", h.IPv6)
	case h.Metrics.Zone() != "" || h.Metrics.IsMulticast():
		return n.errorAt(at("metrics"), `give one of the host's addresses, or "::" for all of them`)
	case h.Capacity < 0:
		return n.errorAt(at("capacity"), "give a size such as 100GB")
	case h.BGP.RouterID.IsValid() && (!h.BGP.RouterID.Is4() || h.BGP.RouterID.IsUnspecified()):
		return n.errorAt(at("bgp", "router_id"), "write it as an IPv4 address")
	}
	for i, name := range h.Interfaces {
		if !interfaceName.MatchString(name) || slices.Contains(h.Interfaces[:i], name) {
			return n.errorAt(at("interfaces", i), "%q is no interface's name, or is listed twice", name)
		}
	}
	for i, neighbor := range h.BGP.Neighbors {
		if !isUnicastIPv6(neighbor) || slices.Contains(h.BGP.Neighbors[:i], neighbor) {
			return n.errorAt(at("bgp", "neighbors", i), "give each router's global or unique local IPv6 address once")
		}
	}
	return cmp.Or(n.checkArguments(at("cache_options"), "cache", h.CacheOptions, checkOptions),
		n.checkArguments(at("switch_options"), "switch", h.SwitchOptions, checkOptions))
}

// isUnicast also refuses an address with a zone, which can be any text.
func isUnicast(addr netip.Addr) bool { return addr.IsGlobalUnicast() && addr.Zone() == "" }

func isUnicastIPv6(addr netip.Addr) bool { return isUnicast(addr) && addr.Unmap().Is6() }

func (n *Network) checkArguments(path []any, command string, args []string, checkOptions OptionChecker) error {
	for i, arg := range args {
		here := slices.Concat(path, []any{i})
		if strings.ContainsFunc(arg, func(r rune) bool { return !unicode.IsPrint(r) }) {
			return n.errorAt(here, "%q holds a character that cannot be printed; remove it", arg)
		}
		flag, _, _ := strings.Cut(arg, "=")
		if instead := reservedFlags[command][flag]; instead != "" {
			return n.errorAt(here, "the bundle sets %s; use %s", flag, instead)
		}
	}
	if err := checkOptions(command, args); err != nil {
		return n.errorAt(path, `%v; write one argument to an item, as in [--flag, "value"]`, err)
	}
	return nil
}

// checkComplete checks that a host has the settings that it needs, of its own or by default.
func (n *Network) checkComplete(h *host) error {
	switch {
	case !h.Address.IsValid():
		return n.errorAt(h.setting("address"), "give the host's IP address, as in host: {address: 192.0.2.1}")
	case h.runsCache() && h.Capacity == 0:
		return n.errorAt(h.setting("capacity"), "give the cache's disk space, such as 100GB, here or under hosts")
	case h.hasPool() && !h.IPv6.IsValid():
		return n.errorAt(h.setting("ipv6"), "a node with a switch needs an IPv6 address; give it here")
	case n.config.Site.Prefix().Contains(h.Address) || n.config.Site.Prefix().Contains(h.IPv6):
		return n.errorAt(h.setting(), "the site prefix %s is for content alone; give an address outside it",
			n.config.Site)
	case len(bundleName(h.name)) > maxBundleName:
		return n.errorAt([]any{"nodes", h.index, "name"}, "this is too long for a file's name")
	}
	return nil
}

func (n *Network) checkSwitch(h *host) error {
	own := h.node.Host
	switch {
	case !h.runsSwitch() && (len(own.BGP.Neighbors) > 0 || len(own.SwitchOptions) > 0):
		return n.errorAt(h.setting(), "bgp and switch_options are for a host with a switch; list its interfaces")
	case !h.runsSwitch():
		return nil
	case h.node.Switch.Insecure || len(h.node.Switch.Routes) > 0 || strings.HasPrefix(h.node.Switch.Address, "unix:"):
		return n.errorAt([]any{"nodes", h.index, "switch"},
			"a bundle's switch uses TCP, TLS and the kernel's routes; for another switch, set host.interfaces to []")
	case h.runsBIRD() && h.BGP.AS == 0:
		return n.errorAt(h.setting("bgp", "as"), "give the host's AS number, here or under hosts")
	case h.BGP.AS != 0 && h.BGP.Neighbors == nil:
		return n.errorAt(h.setting("bgp", "neighbors"), "list the routers next to the host, or [] for no BGP")
	}
	return nil
}

func (n *Network) checkDistinct(h *host, others []*host) error {
	for _, other := range others {
		switch {
		case h.Address == other.Address || h.IPv6.IsValid() && h.IPv6 == other.IPv6:
			return n.errorAt(h.setting("address"), "%q has this address too; give each node a host", other.name)
		case strings.EqualFold(h.name, other.name):
			return n.errorAt([]any{"nodes", h.index, "name"},
				"%q differs only in case, so some systems would give both one file", other.name)
		}
	}
	return nil
}

// placeController finds the hosts that run a controller. Without a node that is marked, it is the one
// whose address the controller is to listen on.
func (n *Network) placeController() error {
	listenHost, port, _ := net.SplitHostPort(n.controllerListen()) // the controller's checks have passed it
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
		return n.errorAt([]any{"listen"}, "give a port from 1 to 65535")
	}
	addr, _ := netip.ParseAddr(listenHost)
	everyAddress := listenHost == "" || addr.IsUnspecified()
	if !everyAddress && !isUnicast(addr) {
		return n.errorAt([]any{"listen"},
			"the caches must reach the controller; leave this out, or give its IP address")
	}
	controllers := n.controllers()
	for i, h := range controllers {
		if i > 0 && len(n.config.Etcd.Endpoints) == 0 {
			return n.errorAt(h.setting("controller"), "%q runs one too, and several controllers need etcd",
				controllers[0].name)
		}
		if !everyAddress && addr != h.Address {
			return n.errorAt([]any{"listen"}, "%q runs a controller at %s; leave this out", h.name, h.Address)
		}
	}
	if len(controllers) > 0 {
		return nil
	}
	if everyAddress {
		return n.errorAt([]any{"nodes"}, "no host runs the controller; add controller: true to one node's host")
	}
	for _, h := range n.hosts {
		if h.Address == addr {
			h.Controller = true
			return nil
		}
	}
	for _, h := range n.hosts {
		if strings.EqualFold(h.name, controllerHostName) {
			return n.errorAt([]any{"nodes", h.index, "name"},
				"the controller's own bundle has this name; choose another")
		}
	}
	own := controlplane.Host{Address: addr, Controller: true, Metrics: cmp.Or(n.config.Hosts.Metrics, loopback)}
	n.hosts = append(n.hosts, &host{Host: own, name: controllerHostName})
	return nil
}

func (n *Network) controllers() (hosts []*host) {
	for _, h := range n.hosts {
		if h.Controller {
			hosts = append(hosts, h)
		}
	}
	return hosts
}
