package deploy

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"huecache/internal/address"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/deploy/routes"
	"huecache/internal/protocol/nodeapi"
)

// The ports of the services' metrics and health.
const (
	controllerMetricsPort = 9570
	switchMetricsPort     = 9571
	cacheMetricsPort      = 9572
)

const generatedNotice = "# Written by 'huecache bundle'. The next bundle replaces this file.\n"

const cacheDropInText = generatedNotice + `[Service]
# The cache sets up routing rules for its --interface.
CapabilityBoundingSet=CAP_NET_ADMIN
AmbientCapabilities=CAP_NET_ADMIN
`

// settingsOf returns all the files of a host's bundle but its certificates.
func (n *Network) settingsOf(h *host) files {
	result := files{manifestFile: encodeJSON(manifestOf(h))}
	if h.Controller {
		maps.Copy(result, n.controllerFiles)
		result[controllerEnv] = n.controllerEnv(h)
	}
	if h.runsCache() {
		args := n.cacheArguments(h)
		result[cacheEnv] = environmentFile(args)
		if hasFlag(args, "--interface") {
			result[cacheDropIn] = []byte(cacheDropInText)
		}
	}
	if h.runsSwitch() {
		result[switchEnv] = environmentFile(switchArguments(h))
		result[routesConfig] = encodeJSON(n.routesOf(h))
	}
	if h.runsBIRD() {
		result[birdConfig] = n.birdConfig(h)
	}
	return result
}

func manifestOf(h *host) manifest {
	m := manifest{
		Format: bundleFormat, Name: h.name, Addresses: []netip.Addr{h.Address}, Interfaces: h.Interfaces,
		Metrics: h.Metrics,
	}
	if h.node != nil {
		m.ID = h.node.ID
	}
	if h.hasPool() && h.IPv6 != h.Address {
		m.Addresses = append(m.Addresses, h.IPv6)
	}
	return m
}

// controllerEnv also holds a digest of the settings that the controller reads only when it starts,
// since a change to this file is what restarts it.
func (n *Network) controllerEnv(h *host) []byte {
	c := &n.config
	digest := sha256.Sum256(encodeJSON([]any{
		n.controllerListen(), c.Insecure, c.Page, n.controllerState(),
		c.Etcd.Endpoints, c.Etcd.Prefix, c.Etcd.Lease, c.Etcd.Insecure,
		n.controllerFiles[controllerDir+"etcd-ca"], n.controllerFiles[controllerDir+"etcd-cert"],
	}))
	text := environmentFile([]string{"--metrics", netip.AddrPortFrom(h.Metrics, controllerMetricsPort).String()})
	return fmt.Appendf(text, "# The digest of the settings that need a restart: %x\n", digest[:8])
}

// cacheArguments depend on the host's switch only where they must, so that gaining one restarts no cache.
func (n *Network) cacheArguments(h *host) []string {
	var args []string
	_, port, _ := net.SplitHostPort(n.controllerListen())
	for _, controller := range n.controllers() {
		args = append(args, "--controller", net.JoinHostPort(controller.Address.String(), port))
	}
	args = append(args,
		"--cert", configDir+cacheCert,
		"--capacity", h.Capacity.String(),
		"--metrics", netip.AddrPortFrom(h.Metrics, cacheMetricsPort).String())
	addDefault := func(flag string, values ...string) {
		if hasFlag(h.CacheOptions, flag) {
			return
		}
		for _, value := range values {
			args = append(args, flag, value)
		}
	}
	addDefault("--listen", ":80")
	if h.runsBIRD() {
		addDefault("--withdraw-delay", (3 * routes.Interval).String())
	}
	if intercept := n.config.Intercept; h.runsSwitch() && len(intercept.Servers)+len(intercept.Sites) > 0 {
		addDefault("--intercept-listen", ":80")
		addDefault("--interface", h.Interfaces...)
	}
	return append(args, h.CacheOptions...)
}

func switchArguments(h *host) []string {
	_, port, _ := net.SplitHostPort(nodeapi.WithPort(cmp.Or(h.node.Switch.Address, h.Address.String()),
		fmt.Sprint(p4rt.DefaultPort)))
	args := []string{
		"--listen", ":" + port,
		"--cert", configDir + switchCert,
		"--metrics", netip.AddrPortFrom(h.Metrics, switchMetricsPort).String(),
	}
	for _, name := range h.Interfaces {
		args = append(args, "--interface", name)
	}
	if h.runsCache() {
		args = append(args, "--local-cache")
	}
	if id := h.node.Switch.DeviceID; id != 0 {
		args = append(args, "--device-id", fmt.Sprint(id))
	}
	return append(args, h.SwitchOptions...)
}

func hasFlag(args []string, flag string) bool {
	return slices.ContainsFunc(args, func(arg string) bool { return arg == flag || strings.HasPrefix(arg, flag+"=") })
}

// routesOf returns what the routes service keeps in a host's kernel. With BGP, the other nodes' pools come
// from the routers, so the host's bundle does not change when a node joins.
func (n *Network) routesOf(h *host) routes.Config {
	site := n.config.Site
	config := routes.Config{
		Announce: site.Pool(address.AnyNode),
		Checks:   []string{localURL(h.Metrics, switchMetricsPort, "/healthz")},
	}
	if h.runsCache() {
		config.Checks = append(config.Checks, localURL(h.Metrics, cacheMetricsPort, "/readyz"))
	}
	for _, other := range n.hosts {
		if other != h && other.hasPool() && !h.runsBIRD() {
			config.Pools = append(config.Pools, routes.Pool{Prefix: site.Pool(other.node.ID), Host: other.IPv6})
		}
	}
	slices.SortFunc(config.Pools, func(a, b routes.Pool) int { return a.Prefix.Compare(b.Prefix) })
	return config
}

// localURL returns the URL at which a host reaches its own listener.
func localURL(listener netip.Addr, port uint16, path string) string {
	if listener.IsUnspecified() {
		listener = loopback
	}
	return "http://" + netip.AddrPortFrom(listener, port).String() + path
}

var (
	plainWord       = regexp.MustCompile(`^[\w@+=:,./\[\]-]+$`)
	escapeInWord    = strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	escapeInSetting = strings.NewReplacer(`\`, `\\`, `"`, `\"`, `$`, `\$`, "`", "\\`")
)

// environmentFile sets OPTIONS to a service's arguments. systemd removes quotes twice: when it reads the file,
// as a shell would, and when it splits $OPTIONS into words.
func environmentFile(args []string) []byte {
	var words []string
	for _, arg := range args {
		if !plainWord.MatchString(arg) {
			arg = `"` + escapeInWord.Replace(arg) + `"`
		}
		words = append(words, arg)
	}
	return []byte(generatedNotice + `OPTIONS="` + escapeInSetting.Replace(strings.Join(words, " ")) + "\"\n")
}

func encodeJSON(value any) []byte {
	text, _ := json.MarshalIndent(value, "", "  ") // this package's values always encode
	return append(text, '\n')
}
