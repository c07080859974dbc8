//go:build linux

package testbed

import (
	"testing"

	"huecache/internal/testenv"
)

func runCleanly(t *testing.T, scenario string, programs ...string) *Result {
	t.Helper()
	testenv.Root(t)
	for _, program := range programs {
		testenv.Program(t, program)
	}
	r := orFail(Run(t.Context(), Config{Scenario: scenario}))(t)
	t.Logf("%v %v", r.Figures, r.Packets)
	if r.Requests == 0 || r.Failed+r.Corrupt > 0 {
		t.Fatalf("%d requests, %d failed, %d corrupt: %s", r.Requests, r.Failed, r.Corrupt, r.FirstError)
	}
	return r
}

func TestDirectPlaysThroughARelocation(t *testing.T) {
	r := runCleanly(t, "direct", "curl", "dig", "ffmpeg")
	old, moved := r.Figures["segments_from_old_node"], r.Figures["segments_from_new_node"]
	if r.Figures["frames"] != 100 || old == 0 || moved == 0 || old+moved != 10 {
		t.Errorf("the two holders must share the film's ten segments: %v", r.Figures)
	}
	if r.Packets["content"] == 0 {
		t.Errorf("no switch matched a content: %v", r.Packets)
	}
}
