package deploy

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"huecache/controlplane"
	"huecache/internal/inputs/input"
)

// Network is a description that has been checked.
type Network struct {
	file   string
	config controlplane.Config
	// tree is the file as it is written, for the lines of errors. settings is its top mapping, expanded.
	tree     yaml.Node
	settings *yaml.Node
	// hosts has one entry for each of config.Nodes, in that order, and then the controller's own host if it has one.
	hosts []*host
	// controllerFiles are the controller's configuration and the files that it names, by their names in a bundle.
	controllerFiles files
}

// host is one machine, with the defaults filled in.
type host struct {
	controlplane.Host
	name string
	// node is nil on a host that runs only the controller.
	node  *controlplane.Node
	index int // of node
}

func (h *host) runsCache() bool  { return h.node != nil && !h.node.NoCache }
func (h *host) runsSwitch() bool { return len(h.Interfaces) > 0 }
func (h *host) runsBIRD() bool   { return h.runsSwitch() && len(h.BGP.Neighbors) > 0 }

// hasPool reports whether the node has a switch, on this host or elsewhere.
func (h *host) hasPool() bool { return h.runsSwitch() || h.node != nil && h.node.Switch.Address != "" }

var loopback = netip.MustParseAddr("127.0.0.1")

// An OptionChecker reports whether a command, "cache" or "switch", takes these arguments.
type OptionChecker func(command string, args []string) error

// Read reads and checks a description. An error names the line that is wrong.
func Read(file string, checkOptions OptionChecker) (*Network, error) {
	if file == "-" {
		return nil, errors.New("name a file, since the paths in it start at its directory")
	}
	if absolute, _ := filepath.Abs(file); absolute == configDir+controllerConfig {
		return nil, fmt.Errorf("installing a bundle replaces %s; copy it to a directory of your own", absolute)
	}
	n := &Network{file: file}
	checked, err := controlplane.LoadConfig(file, func(c *controlplane.Config) {
		n.config = *c
		standInForBundles(c)
	})
	if err != nil {
		return nil, err
	}
	names, err := checked.NodeNames()
	if err != nil {
		return nil, err
	}
	text, err := input.ReadYAML(file)
	if err != nil {
		return nil, err
	}
	if err := input.ParseYAML(text, &n.tree); err != nil {
		return nil, err
	}
	n.settings = expand(n.tree.Content[0])
	for i := range n.config.Nodes {
		node := &n.config.Nodes[i]
		n.hosts = append(n.hosts, &host{Host: withDefaults(node, n.config.Hosts), name: names[i], node: node, index: i})
	}
	if err := n.checkHosts(checkOptions); err != nil {
		return nil, err
	}
	if err := n.placeController(); err != nil {
		return nil, err
	}
	n.controllerFiles, err = n.renderController()
	if err != nil {
		return nil, err
	}
	return n, nil
}

// standInForBundles replaces what the bundles will supply, so that the controller's own checks can run
// before any certificate exists.
func standInForBundles(c *controlplane.Config) {
	c.Cert = ""
	c.Insecure = true
	c.Page.Insecure = true
	if c.PeerTLS == "required" {
		c.PeerTLS = ""
	}
	c.Links = append(slices.Clone(c.Links), assumedLinks(c)...)
	c.Nodes = slices.Clone(c.Nodes)
	for i := range c.Nodes {
		node := &c.Nodes[i]
		if node.Switch.Address == "" && len(withDefaults(node, c.Hosts).Interfaces) > 0 {
			node.Switch.Address = fmt.Sprint("unix:", i)
		}
	}
}

// assumedDelayMS is the delay between any two nodes of a description that has no map.
const assumedDelayMS = 1

// assumedLinks joins every pair of nodes, if the description does not say how they are joined.
func assumedLinks(c *controlplane.Config) (links []controlplane.Link) {
	if c.Topology != "" || len(c.Links) > 0 {
		return nil
	}
	for i, a := range c.Nodes {
		for _, b := range c.Nodes[i+1:] {
			// A bad or repeated name is to be reported at its node, and not at a link that the file lacks.
			if isCleanName(a.Name) && isCleanName(b.Name) && a.Name != b.Name {
				links = append(links, controlplane.Link{A: a.Name, B: b.Name, DelayMS: assumedDelayMS})
			}
		}
	}
	return links
}

func isCleanName(name string) bool {
	clean, err := input.CleanName(name)
	return err == nil && clean == name && name != ""
}

// withDefaults returns a node's host settings, with the network's where it has none.
func withDefaults(node *controlplane.Node, defaults controlplane.Host) controlplane.Host {
	h := node.Host
	h.Address = h.Address.Unmap()
	if !h.IPv6.IsValid() && h.Address.Is6() {
		h.IPv6 = h.Address
	}
	h.Capacity = cmp.Or(h.Capacity, defaults.Capacity, node.Capacity)
	h.Metrics = cmp.Or(h.Metrics, defaults.Metrics, loopback)
	h.CacheOptions = slices.Concat(defaults.CacheOptions, h.CacheOptions)
	h.SwitchOptions = slices.Concat(defaults.SwitchOptions, h.SwitchOptions)
	h.BGP.AS = cmp.Or(h.BGP.AS, defaults.BGP.AS)
	h.BGP.NeighborAS = cmp.Or(h.BGP.NeighborAS, defaults.BGP.NeighborAS, h.BGP.AS)
	// An empty list is not nil, and so turns the default off.
	if h.Interfaces == nil {
		h.Interfaces = defaults.Interfaces
	}
	if h.BGP.Neighbors == nil {
		h.BGP.Neighbors = defaults.BGP.Neighbors
	}
	return h
}

// errorAt returns an error about the setting that a path of keys and list indexes leads to.
func (n *Network) errorAt(path []any, format string, args ...any) error {
	var name strings.Builder
	for _, step := range path {
		if index, ok := step.(int); ok {
			fmt.Fprintf(&name, "[%d]", index)
		} else {
			fmt.Fprint(&name, ".", step)
		}
	}
	message := input.Printable(fmt.Sprintf(format, args...))
	return input.Errorf(n.file, input.YAMLLine(&n.tree, path...), "%s: %s", name.String()[1:], message)
}

// setting returns the path of one of a node's host settings.
func (h *host) setting(keys ...any) []any { return append([]any{"nodes", h.index, "host"}, keys...) }
