package deploy

import (
	"bytes"
	"cmp"
	"net/netip"
	"os"
	"path"
	"slices"

	"go.yaml.in/yaml/v3"

	"huecache/controlplane"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/protocol/nodeapi"
)

const defaultState = "/var/lib/huecache/state.db"

// controllerListen returns the controller's listener. Its own default, on loopback, would serve no other host.
func (n *Network) controllerListen() string {
	if isUnset(lookUp(n.settings, "listen")) {
		return ":" + nodeapi.DefaultPort
	}
	return n.config.Listen
}

// renderController returns controller.yaml and the files that it names. It is the description, less the hosts'
// settings and the comments, with the values filled in that follow from the hosts.
func (n *Network) renderController() (files, error) {
	root := expand(n.settings)
	remove(root, "hosts")
	set(root, "listen", n.controllerListen())
	set(root, "cert", controllerCert)
	set(root, "state", n.controllerState())
	if links := assumedLinks(&n.config); links != nil {
		set(root, "links", flowLinks(links))
	}
	nodes := lookUp(root, "nodes")
	nodes.Content = slices.DeleteFunc(nodes.Content, isUnset) // as the decoder has done for n.hosts
	for i, node := range nodes.Content {
		remove(node, "host")
		h := n.hosts[i]
		if h.runsCache() && h.node.PeerAddress == "" {
			set(node, "peer_address", h.Address.String())
		}
		if h.runsSwitch() && h.node.Switch.Address == "" {
			address := netip.AddrPortFrom(h.Address, p4rt.DefaultPort).String()
			set(node, "switch", struct {
				Address  string `yaml:"address"`
				DeviceID uint64 `yaml:"device_id,omitempty"`
			}{address, h.node.Switch.DeviceID})
		}
	}
	result, err := n.copyNamedFiles(root)
	if err != nil {
		return nil, err
	}
	text := bytes.NewBufferString(generatedNotice)
	encoder := yaml.NewEncoder(text)
	encoder.SetIndent(2)
	if err := cmp.Or(encoder.Encode(root), encoder.Close()); err != nil {
		return nil, err
	}
	result[controllerConfig] = text.Bytes()
	return result, nil
}

// controllerState returns where the state is kept on the controller's host, or "" for nowhere.
// A relative path would lead into /etc, where the service cannot write.
func (n *Network) controllerState() string {
	written := lookUp(n.settings, "state")
	if isUnset(written) || written.Value != "" && !path.IsAbs(written.Value) {
		return defaultState
	}
	return written.Value
}

// copyNamedFiles reads the files that the configuration names, and makes it name their copies.
func (n *Network) copyNamedFiles(root *yaml.Node) (files, error) {
	c := &n.config
	copies := files{}
	for _, named := range []struct{ section, key, file string }{
		{"", "topology", c.Topology},
		{"", "rules", c.Rules},
		{"plan", "file", c.Plan.File},
		{"etcd", "ca", c.Etcd.CA},
		{"etcd", "cert", c.Etcd.Cert},
		{"etcd", "key", c.Etcd.Key},
		{"exchange", "cert", c.Exchange.Cert},
	} {
		if named.file == "" {
			continue
		}
		parent, name, setting := root, named.key, []any{named.key}
		if named.section != "" {
			parent = lookUp(root, named.section)
			name = named.section + "-" + named.key
			setting = []any{named.section, named.key}
		}
		content, err := os.ReadFile(named.file)
		if err != nil {
			return nil, n.errorAt(setting, "%v", err)
		}
		if holdsAuthorityKey(content) {
			return nil, n.errorAt(setting, "%s holds an authority's key, which must stay off the hosts", named.file)
		}
		copies[controllerDir+name] = content
		set(parent, named.key, controllerDir+name)
	}
	return copies, nil
}

// flowLinks returns links as a list with one link to a line.
func flowLinks(links []controlplane.Link) *yaml.Node {
	list := &yaml.Node{Kind: yaml.SequenceNode}
	for _, link := range links {
		item := &yaml.Node{Kind: yaml.MappingNode, Style: yaml.FlowStyle}
		set(item, "a", link.A)
		set(item, "b", link.B)
		set(item, "delay_ms", link.DelayMS)
		list.Content = append(list.Content, item)
	}
	return list
}
