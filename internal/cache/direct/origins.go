package direct

import (
	"cmp"
	"slices"
	"strings"

	"huecache/internal/cache"
	"huecache/internal/inputs/rules"
)

// origins finds the scheme and authority of a node's origins. It never changes.
type origins struct {
	// configured and rules are what it was made from.
	configured []cache.Origin
	rules      *rules.Set

	// A tag is a hash, so the hosts below a rule's wildcard are not in byTag.
	byTag, byHost map[string]string
	// public gives the name under which clients know an origin, or "".
	public map[string]string
}

// currentOrigins follows the node's origins and rules.
func (h *Handler) currentOrigins() *origins {
	configured, set := h.node.Origins(), h.node.Rules()
	known := h.origins.Load()
	if known == nil || known.rules != set || !slices.Equal(known.configured, configured) {
		known = newOrigins(configured, set)
		h.origins.Store(known)
	}
	return known
}

func newOrigins(configured []cache.Origin, set *rules.Set) *origins {
	all := &origins{
		configured: configured, rules: set,
		byTag: map[string]string{}, byHost: map[string]string{}, public: map[string]string{},
	}
	for _, o := range configured {
		origin, _ := o.Base() // the node has checked it
		all.byTag[originTag(origin)] = origin
		if _, authority, _ := strings.Cut(origin, "://"); all.byHost[authority] == "" {
			all.byHost[authority] = origin
		}
		if o.Host != "" {
			all.byHost[strings.ToLower(o.Host)] = origin
		}
		if !strings.HasPrefix(o.Host, "*") {
			all.public[origin] = cmp.Or(all.public[origin], o.Host)
		}
	}
	for _, origin := range set.Origins() {
		if tag := originTag(origin); all.byTag[tag] == "" {
			all.byTag[tag] = origin
			_, all.public[origin], _ = strings.Cut(origin, "://") // clients know it by its own name
		}
	}
	return all
}
