//go:build linux

package testbed

import (
	"context"
	"errors"
	"os"
	"testing"

	"huecache/internal/inputs/topology"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/rig"
	"huecache/internal/testenv"
	"huecache/internal/units"
	"huecache/solver"
)

// line is a-b-c, with an ordinary router between a and b.
func line() *topology.Topology {
	return labtest.Must(topology.Parse("line.csv", []byte("a,b,delay_ms\na,b,1\nb,c,1\n"), topology.Options{}))
}

func TestCooperationSavesOriginFetches(t *testing.T) {
	testenv.Root(t)
	for _, run := range []struct {
		strategy    solver.Strategy
		mode, stage string
	}{{solver.HA, "native", "content"}, {solver.Color, "generic", "color"}, {solver.HBR, "native", "partition"}} {
		t.Run(string(run.strategy), func(t *testing.T) {
			r, err := Run(t.Context(), Config{
				Topology: line(), Strategy: run.strategy, Mode: run.mode, Colors: 3,
				Capacity: units.Size{Value: 35, Percent: true},
				Workload: "zipf:alpha=0.5,contents=45,requests=500,size=30KB",
			})
			if err != nil {
				t.Fatal(err)
			}
			if r.Requests != 500 || r.Failed+r.Corrupt+r.Independent.Failed+r.Independent.Corrupt != 0 ||
				r.LocalHits+r.RemoteHits+r.OriginFetches != 500 {
				t.Fatalf("%+v", r.Counts)
			}
			if r.RemoteHits == 0 || r.Independent.RemoteHits != 0 || r.OriginFetches >= r.Independent.OriginFetches ||
				r.LinkBytes == 0 {
				t.Errorf("cooperating: %+v\nindependent: %+v", r.Counts, r.Independent)
			}
			if r.Mode != run.mode || r.Packets[run.stage] == 0 ||
				r.Packets["arrival"] == 0 || r.Packets["no_route"] != 0 {
				t.Errorf("%s mode counted %v", r.Mode, r.Packets)
			}
			if r.PacketsByStage[run.stage] == 0 || r.PacketsByStage["unknown"] != 0 {
				t.Errorf("%v are by stage %v", r.Packets, r.PacketsByStage)
			}
		})
	}
}

func TestRequestsReachTheHolder(t *testing.T) {
	testenv.Root(t)
	c := Config{Topology: line()}
	if err := c.setDefaults(); err != nil {
		t.Fatal(err)
	}
	n := labtest.Must(startNetwork(t.Context(), &c, setup{capacity: 1 << 24}))
	defer n.close()
	o, holder := rig.NewObject("film", 3<<20), n.nodes[2]
	if err := errors.Join(n.place(t.Context(), map[rig.Object][]*node{o: {holder}}), n.nodes[0].get(t.Context(), o),
		n.nodes[1].get(t.Context(), o)); err != nil {
		t.Fatal(err)
	}
	if sent, asked := n.origin.SentBytes(), holder.cache.Stats().PeerRequests; sent != o.Size || asked < 2 {
		t.Errorf("the origin sent %d bytes, and the holder was asked %d times", sent, asked)
	}
}

func TestAnInterruptedRunLeavesNothing(t *testing.T) {
	testenv.Root(t)
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	_, err := Run(ctx, Config{Topology: line(), Progress: func(_ string, done, _ int) {
		if done == 20 {
			interrupt()
		}
	}})
	if left := labtest.Must(os.ReadDir(dir)); !errors.Is(err, context.Canceled) || len(left) > 0 {
		t.Errorf("got %v, and left %v", err, left)
	}
}
