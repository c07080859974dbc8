package buffers

import "testing"

func TestBufferFitsItsUse(t *testing.T) {
	wanted := map[int64]int{1: Small, Small: Small, Small + 1: Medium, Medium + 1: Large, 1 << 40: Large}
	for size, want := range wanted {
		b := Take(size)
		if len(b.Bytes) != want {
			t.Errorf("for %d bytes the buffer has %d, want %d", size, len(b.Bytes), want)
		}
		b.Release()
	}
}

func TestStalledClientsGetSmallerBuffers(t *testing.T) {
	before := Shortages()
	var lent []*Buffer
	total := 0
	for range 10_000 {
		b := Take(Large)
		lent = append(lent, b)
		total += len(b.Bytes)
	}
	if total > 160<<20 || !Scarce() || TakeLarge() != nil || Shortages() == before {
		t.Errorf("%d MiB are out, after %d shortages", total>>20, Shortages()-before)
	}
	for _, b := range lent {
		b.Release()
	}
	if LargeLent() != 0 || medium.lent.Load() != 0 {
		t.Errorf("%d large and %d medium buffers are still counted", LargeLent(), medium.lent.Load())
	}
}
