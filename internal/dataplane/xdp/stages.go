//go:build linux

package xdp

import (
	"fmt"

	"huecache/internal/dataplane/steer"
)

// stageCounts has a count for each stage, from steer.Content to steer.Miss.
type stageCounts = [steer.Miss - steer.Content + 1]steer.Count

// PinnedStages divides the outcome pinned by the stage that matches the packet's address now.
// It counts under Options.CountStages only, and from Open on.
func (d *Datapath) PinnedStages() (total stageCounts, _ error) {
	var cpus []stageCounts
	if err := d.ownMaps["pinned_stages"].Lookup(uint32(0), &cpus); err != nil {
		return total, fmt.Errorf("read the counters: %w", err)
	}
	for _, counts := range cpus {
		for i, count := range counts {
			total[i].Packets += count.Packets
			total[i].Bytes += count.Bytes
		}
	}
	return total, nil
}
