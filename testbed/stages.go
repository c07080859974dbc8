//go:build linux

package testbed

import (
	"context"
	"fmt"
)

// packetsByStage sums the switches' steered packets by the stage that matches them, pinned or not.
func (n *network) packetsByStage(ctx context.Context) (map[string]uint64, error) {
	packets := map[string]uint64{}
	for _, at := range n.nodes {
		client, err := n.dialSwitch(ctx, at)
		if err != nil {
			return nil, err
		}
		_, stages, err := client.CountersByStage(ctx)
		client.Close()
		if err != nil {
			return nil, fmt.Errorf("read the counters of %s: %w", at.name, err)
		}
		for stage, count := range stages.All() {
			packets[stage] += count.Packets
		}
	}
	return packets, nil
}
