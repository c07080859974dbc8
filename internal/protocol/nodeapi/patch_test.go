package nodeapi

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

func TestAPatchIsExactAndAsSmallAsTheChange(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	a := nodeinfo.Assignment{Placed: map[address.Hash]bool{}, Hot: map[address.Hash]address.Node{}}
	var last []byte
	for round := range 200 {
		changes := random.IntN(30)
		for range changes {
			switch h := address.Hash(random.IntN(2000)) << 30; random.IntN(8) {
			case 0:
				delete(a.Placed, h)
				delete(a.Hot, h)
			case 1:
				a.Prefetch = append(a.Prefetch, fmt.Sprint("/", h))
			default:
				a.Placed[h], a.Hot[h] = true, address.Node(random.IntN(9))
			}
		}
		next, _ := Encode(a)
		patch := Diff(last, next)
		if got, err := Patch(last, patch); err != nil || !bytes.Equal(got, next) ||
			round > 0 && len(patch) > 100+30*changes {
			t.Fatalf("round %d: %v; %d changes took %d bytes", round, err, changes, len(patch))
		}
		// Neither a damaged patch nor another base may give another assignment.
		damaged := slices.Clone(patch)
		damaged[random.IntN(len(damaged))] ^= byte(1 + random.IntN(255))
		for _, bad := range [][2][]byte{{last, damaged}, {last, patch[:random.IntN(len(patch))]},
			{last[len(last)/2:], patch}} {
			if got, err := Patch(bad[0], bad[1]); err == nil && !bytes.Equal(got, next) {
				t.Fatalf("round %d: a bad patch was applied", round)
			}
		}
		if got, err := Patch(damaged, Diff(damaged, patch)); err != nil || !bytes.Equal(got, patch) {
			t.Fatalf("round %d: bytes that are no message: %v", round, err)
		}
		last = next
	}
}
