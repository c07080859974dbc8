package controlplane

import (
	"strings"
	"testing"

	"huecache/internal/protocol/nodeinfo"
)

// mirrored is the object that a fake cache's rule stores as object 1.
const mirrored = 9999

func (*fakeCache) Treatment(url string) nodeinfo.Treatment {
	if url != objectURL(mirrored) {
		return nodeinfo.Treatment{}
	}
	return nodeinfo.Treatment{Rule: "mirrors", StoredAs: objectURL(1), Why: []string{"It was not stored."}}
}

func TestExplainNamesAContentAsTheNodesRuleDoes(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3, 2).start()
	r.seedZipf(20)
	r.place(map[int][]int{1: {3}})
	if e, why := r.explain(mirrored, 1); e.Rule != "mirrors" || e.Hash != hashOf(1).String() || e.Node != "n3" ||
		!strings.Contains(why, "It was not stored.") {
		t.Errorf("got %+v", e)
	}
}
