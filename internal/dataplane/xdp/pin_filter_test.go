//go:build linux

package xdp

import (
	"context"
	"math/bits"
	"sync"
	"testing"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/lab/labtest"
)

// connect opens a flow, and sends enough packets for its pin to be cached.
func (m *moving) connect(flow int, node address.Node) {
	m.Helper()
	for _, flags := range []byte{syn, ack, ack, ack} {
		m.expect(flow, flags, node)
	}
}

func (m *moving) cachedPins() int { return usedSlots(m.derived.PinCache[:]) }

func (m *moving) pinFilterBits() (count int) {
	for _, word := range &m.derived.PinFilter {
		count += bits.OnesCount64(word)
	}
	return count
}

func TestACachedPinGoesWhenThePinChanges(t *testing.T) {
	m := newMoving(t, Options{Flows: 64, KeepChanging: true})
	m.Review()
	for name, end := range map[string]byte{"SYN": syn, "FIN": fin | ack, "RST": rst} {
		m.moveTo(3)
		m.connect(1, 3)
		if m.cachedPins() != 1 {
			t.Fatalf("%d pins are cached, want the connection's", m.cachedPins())
		}
		m.moveTo(4)
		m.expect(1, ack, 3)
		process(t, m.Datapath, segment(address.MinHash, 1, end, 0))
		if m.cachedPins() != 0 {
			t.Errorf("the copy outlived a %s", name)
		}
		m.connect(1, 4)
	}
}

func TestThePinFilterAndCacheForgetIdlePins(t *testing.T) {
	m := newMoving(t, Options{Flows: 1024, KeepChanging: true})
	for flow := 1; flow <= 50; flow++ {
		m.connect(flow, 3)
	}
	for range 3 {
		m.pause(cases.Pause)
		m.expect(0, ack, 2)
		m.expect(1, ack, 3)
	}
	m.sweep(idleTicks, false)
	m.Review()
	if !m.tables.isPinFilterOn() || m.pinFilterBits() != 1 || m.cachedPins() != 1 {
		t.Errorf("for one pin the filter, at version %d, has %d bits and the cache %d copies",
			m.tables.PinFilterVersion, m.pinFilterBits(), m.cachedPins())
	}
	m.expect(0, ack, 2)
	m.expect(1, ack, 3)
}

func TestNoPacketMissesItsPinWhileTheFilterIsRebuilt(t *testing.T) {
	m := newMoving(t, Options{Flows: 1 << 14, KeepChanging: true})
	var background sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer background.Wait()
	defer stop()
	background.Go(func() {
		for ctx.Err() == nil {
			m.pinsRemoved.Store(true)
			m.inBackground(m.rebuildPinFilter)
		}
	})
	for flow := 1; flow <= 1500; flow++ {
		m.expect(flow, syn, 3)
		m.expect(flow, ack, 3)
		m.expect((flow+1)/2, ack, 3)
		m.expect(0, ack, 2)
	}
}

// A restart that fails on its second port puts the old program back on the first.
func TestTheOldProgramFollowsPinsThatANewOneHasMade(t *testing.T) {
	m := newMoving(t, Options{PinDir: pinDir(t, labtest.New(t)), Flows: 64, KeepChanging: true})
	m.Review()
	old := labtest.Must(m.program.Clone())
	defer old.Close()
	m.Close()

	m.Datapath = open(t, m.options)
	m.expect(1, syn, 3)
	m.Review()
	m.program = old
	m.expect(1, ack, 3)
	m.expect(0, ack, 2)
}
