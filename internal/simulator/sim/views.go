package sim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/internal/inputs/trace"
	"huecache/internal/inputs/workload"
	"huecache/solver"
)

// fromTitles replays a workload's viewers at the given nodes. Each title is a content, and each segment an object.
func fromTitles(spec workload.Spec, nodes []int, seed uint64) *Source {
	contents := make([]solver.Content, spec.Contents)
	for k := range contents {
		name := fmt.Sprintf("/titles/%d/", k+1)
		contents[k] = solver.Content{
			Name: name, Size: float64(spec.Size) * float64(spec.Segments), Hash: uint64(address.HashKey(name)),
		}
	}
	var requests []trace.Request
	for _, view := range spec.Views(len(nodes), seed) {
		for segment := range view.Segments {
			requests = append(requests, trace.Request{
				Time: view.Time + time.Duration(segment)*workload.SegmentTime, Node: int32(nodes[view.Node]),
				Object: int32(view.Title*spec.Segments + segment),
			})
		}
	}
	slices.SortStableFunc(requests, func(a, b trace.Request) int { return cmp.Compare(a.Time, b.Time) })
	s := FromRequests(contents, requests)
	s.objects = make([]object, spec.Contents*spec.Segments)
	for i := range s.objects {
		s.objects[i] = object{spec.Size, int32(i / spec.Segments)}
	}
	return s
}
