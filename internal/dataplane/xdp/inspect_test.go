//go:build linux

package xdp

import (
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"huecache/internal/address"
	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/lab/labtest"
)

func TestChangesAndPinsAreListedWhileInForce(t *testing.T) {
	m := newMoving(t, Options{})
	m.expect(1, syn, 3)
	err := m.Write([]steer.Update{
		{Entry: steer.Entry{Key: steer.Key{Table: steer.FailoverTable, Node: 2}, Action: steer.Action{Node: 4}}},
		{Entry: steer.Entry{
			Key:    steer.Key{Table: steer.PartitionTable, Class: 5, Slice: 0xabc, Bits: steer.SliceBits},
			Action: steer.Action{Node: 4},
		}},
		{Entry: steer.Entry{
			Key:    steer.Key{Table: steer.ColorTable, Value: 9, Mask: 0xffff, Priority: 1},
			Action: steer.Action{Node: 3},
		}},
	})
	if err != nil {
		t.Fatal(err)
	}
	changes := m.Changes()
	inspect.SortChanges(changes)
	want := []inspect.Change{
		{Table: steer.FailoverTable, Key: 2, Now: 4},
		{Table: steer.ContentTable, Key: uint64(address.MinHash), Before: 2, Now: 3},
		{Table: steer.ColorTable, Key: 9, Now: 3},
		{Table: steer.PartitionTable, Class: 5, Key: 0xabc, Now: 4},
	}
	if diff := cmp.Diff(want, changes); diff != "" {
		t.Errorf("changes (-want +got):\n%s", diff)
	}
	m.pause(cases.Pause)
	pins := labtest.Must(m.Pins())
	if len(pins) != 1 || pins[0].Node != 3 || pins[0].State != "opening" || pins[0].IdleSeconds != 80 {
		t.Errorf("pins: %+v", pins)
	}
	m.pause(cases.Pause)
	if changes, pins := m.Changes(), labtest.Must(m.Pins()); len(changes)+len(pins) > 0 {
		t.Errorf("after the idle time: %+v, %+v", changes, pins)
	}
}

func TestATrialGivesTheProgramsResultAndLeavesNoTrace(t *testing.T) {
	m := newMoving(t, Options{Flows: 64})
	m.expect(1, syn, 3)
	for name, frame := range map[string][]byte{
		"a pinned flow":          segment(address.MinHash, 1, ack, 0),
		"a flow from before":     segment(address.MinHash, 2, ack, 0),
		"a SYN that takes a pin": segment(address.MinHash, 3, syn, 0),
	} {
		counters, pins, needed := labtest.Must(m.Counters()), slices.Clone(m.pins[0]), m.changes.cells.Needed
		tried := labtest.Must(m.Try(frame))
		if labtest.Must(m.Counters()) != counters || !slices.Equal(pins, m.pins[0]) ||
			needed != m.changes.cells.Needed {
			t.Errorf("trying %s has changed the switch", name)
		}
		if diff := cmp.Diff(process(t, m.Datapath, frame), tried); diff != "" {
			t.Errorf("%s (-real +tried):\n%s", name, diff)
		}
	}
}
