package target

import (
	"strings"

	"huecache/internal/protocol/nodeinfo"
)

// Origin is a server that the node may fetch from.
type Origin = nodeinfo.Origin

// ParseOrigins reads origins of the form URL or HOST=URL.
func ParseOrigins(texts ...string) ([]Origin, error) { return nodeinfo.ParseOrigins(texts...) }

// originTable finds an origin's base, which is its scheme and authority. It never changes.
type originTable struct {
	list      []Origin
	bases     map[string]bool
	byHost    map[string]string
	fallback  string // takes the names that no origin has
	wildcards bool
}

func newOriginTable(origins []Origin) (*originTable, error) {
	if err := nodeinfo.CheckOrigins(origins); err != nil {
		return nil, err
	}
	t := &originTable{list: origins, bases: map[string]bool{}, byHost: map[string]string{}}
	for _, o := range origins {
		base, _ := o.Base() // it has been checked
		t.bases[base] = true
		if host := authority(base); t.byHost[host] == "" {
			t.byHost[host] = base
		}
		if host := strings.ToLower(o.Host); host != "" {
			t.byHost[host] = base
			t.wildcards = t.wildcards || host[0] == '*'
		} else if t.fallback == "" {
			t.fallback = base
		}
	}
	return t, nil
}

// named returns the origin with this name, with or without the port, or "". The longest match wins.
func (t *originTable) named(host string) string {
	host = strings.ToLower(host)
	for {
		base := t.byHost[host]
		if colon := strings.LastIndexByte(host, ':'); base == "" && colon > strings.LastIndexByte(host, ']') {
			base = t.byHost[host[:colon]]
		}
		_, parent, more := strings.Cut(strings.TrimPrefix(host, "*."), ".")
		if base != "" || !more || !t.wildcards {
			return base
		}
		host = "*." + parent
	}
}
