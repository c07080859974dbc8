//go:build linux

package xdp

import (
	"testing"

	"huecache/internal/dataplane/steer"
	"huecache/internal/lab/labtest"
)

func TestPinnedPacketsCountByStageOnlyIfAsked(t *testing.T) {
	for asked, want := range map[bool]uint64{false: 0, true: 2} {
		m := newMoving(t, Options{CountStages: asked})
		m.expect(0, ack, 2)
		m.expect(1, syn, 3)
		m.expect(1, ack, 3)
		pinned, byStage := labtest.Must(m.Counters())[steer.Pinned], labtest.Must(m.PinnedStages())
		if pinned.Packets != 2 || byStage[0].Packets != want {
			t.Errorf("CountStages %t: pinned %+v, by stage %+v", asked, pinned, byStage)
		}
	}
}
