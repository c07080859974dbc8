package deploy

import (
	"bytes"
	_ "embed"
	"net/netip"
	"text/template"

	"huecache/internal/address"
	"huecache/internal/deploy/routes"
)

//go:embed bird.conf.tmpl
var birdText string

var birdTemplate = template.Must(template.New("bird").Parse(generatedNotice + birdText))

// birdConfig returns a host's configuration for BIRD 2. Only numbers and addresses go into it, and never a name.
func (n *Network) birdConfig(h *host) []byte {
	site := n.config.Site
	var text bytes.Buffer
	_ = birdTemplate.Execute(&text, map[string]any{ // writing to a buffer cannot fail
		"RouterID":   routerID(h),
		"Site":       site.Prefix(),
		"OwnPool":    site.Pool(h.node.ID),
		"PoolZero":   site.Pool(address.AnyNode),
		"ReadyTable": routes.ReadyTable,
		"BGP":        h.BGP,
	})
	return text.Bytes()
}

// routerID is any number that is unique in the AS (RFC 6286), so a host without IPv4 takes its node's ID.
func routerID(h *host) netip.Addr {
	switch {
	case h.BGP.RouterID.IsValid():
		return h.BGP.RouterID
	case h.Address.Is4():
		return h.Address
	}
	return netip.AddrFrom4([4]byte{0, 0, byte(h.node.ID >> 8), byte(h.node.ID)})
}
