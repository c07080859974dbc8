package cache

import (
	"context"
	"fmt"

	"huecache/internal/address"
	"huecache/internal/cache/object"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/target"
	"huecache/internal/protocol/purgelog"
)

// purgeFile is the purge log's, in the first directory.
const purgeFile = "purges"

// purgeStore carries purges out on a node's objects.
type purgeStore struct {
	node     *Node
	index    *object.Index
	resolver *target.Resolver
}

func (s purgeStore) Remove(e purgelog.Entry) (peers.Count, error) {
	if e.Prefix {
		return s.index.Ban(string(e.Key)).Count, nil
	}
	var found int
	if e.Batch == nil {
		found = s.invalidate(string(e.Key))
	}
	for f := range e.Fingerprints() {
		if err := s.index.InvalidateFingerprint(f); err != nil {
			return nil, err
		}
	}
	return func() (int, bool) { return found, true }, nil
}

func (s purgeStore) invalidate(key string) int {
	found := s.index.Invalidate(key)
	// This node may ignore the query where the author does not.
	if own, err := s.resolver.PurgeKey(key, false, true); err == nil && own != key {
		found += s.index.Invalidate(own)
	}
	return found
}

func (s purgeStore) Sync() error { return s.index.Sync() }

func (s purgeStore) SaveBans() error { return s.index.SaveBans() }

func (s purgeStore) Fingerprint(key string) purgelog.Fingerprint { return object.Fingerprint(key) }

func (s purgeStore) Keying() string {
	rules := "network"
	if s.node.config.Rules != "" {
		rules = s.node.Rules().Digest()
	}
	return fmt.Sprintf("rules %s, query %t", rules, !s.node.config.IgnoreQuery)
}

func (s purgeStore) Holders(key string) (holders []address.Node, known bool) {
	x, known := s.node.cooperator.Explain(key, address.Name{})
	for _, holder := range x.Holders {
		holders = append(holders, holder.Node)
	}
	// Where one key stands for all queries, each of them may have another home.
	return holders, known && !s.node.config.IgnoreQuery
}

// SharePurges keeps the node's purge log in step with the controller's until ctx ends.
func (n *Node) SharePurges(ctx context.Context, call peers.Call, news <-chan struct{}) {
	n.purger.Attach(ctx, call, news)
}
