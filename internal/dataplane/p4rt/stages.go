package p4rt

import (
	"context"
	"iter"

	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/dataplane/steer"
)

// NumStages counts the stages, from steer.Content to steer.Miss.
const NumStages = steer.Miss - steer.Content + 1

// stageCounter is a target that has the counter array pinned_stages: the packets of the
// outcome pinned, by the stage that matches their address now.
type stageCounter interface {
	PinnedStages() ([NumStages]steer.Count, error)
}

func readPinnedStages(target stageCounter, filter *pb.CounterEntry, out *answer) error {
	if index := filter.Index.GetIndex(); index < 0 || index >= int64(NumStages) {
		return status.Errorf(codes.OutOfRange, "there are %d stages", NumStages)
	}
	counts, err := target.PinnedStages()
	if err == nil {
		out.addCounts(counterPinnedStages, filter, counts[:])
	}
	return err
}

// Stages count each steered packet by the stage that matches its address, pinned or not. The back
// ends learn of a change at different times, so they pin different packets, but agree in this.
type Stages struct {
	ByStage [NumStages]steer.Count
	// Unknown are the pinned packets whose stage the switch has not counted.
	Unknown steer.Count
}

// All yields the counts by name.
func (s Stages) All() iter.Seq2[string, steer.Count] {
	return func(yield func(string, steer.Count) bool) {
		for i, count := range s.ByStage {
			if !yield((steer.Content + steer.Counter(i)).String(), count) {
				return
			}
		}
		yield("unknown", s.Unknown)
	}
}

// CountersByStage is Counters with the same packets by stage.
func (c *Client) CountersByStage(ctx context.Context) (counters steer.Counters, stages Stages, err error) {
	counters, err = c.Counters(ctx)
	if err != nil {
		return counters, stages, err
	}
	// Read second, these cover at least the pinned packets above.
	var pinned [NumStages]steer.Count
	err = c.readCounts(ctx, counterPinnedStages, pinned[:])
	// The switches of earlier releases lack the array.
	if code := status.Code(err); code != codes.OK && code != codes.NotFound && code != codes.InvalidArgument {
		return counters, stages, err
	}
	stages.Unknown = counters[steer.Pinned]
	for i, count := range pinned {
		unpinned := counters[steer.Content+steer.Counter(i)]
		stages.ByStage[i] = steer.Count{Packets: unpinned.Packets + count.Packets, Bytes: unpinned.Bytes + count.Bytes}
		stages.Unknown.Packets -= min(stages.Unknown.Packets, count.Packets)
		stages.Unknown.Bytes -= min(stages.Unknown.Bytes, count.Bytes)
	}
	return counters, stages, nil
}
