package worth

import (
	"math/rand/v2"
	"testing"
)

// With no more residents than one sample holds, the next victim is certain, and so is the verdict.
func TestRefusesForetellsAdmitAndEvictsNothing(t *testing.T) {
	const size, room = 100, samples / 2
	random := rand.New(rand.NewPCG(1, 2))
	c := New(room*size, 1, func(Copy) {})
	c.WriteCost = 0.1
	refusals := 0
	for object := range uint64(500) {
		newcomer := Copy{Object: object + 1, Size: size}
		var value Fading
		for i := range value {
			value[i] = random.Float32()
		}
		held := c.Len()
		refuses := c.Refuses(newcomer, value, 0)
		if c.Len() != held {
			t.Fatal("asking has evicted a copy")
		}
		if admitted := c.Admit(newcomer, value, 0); admitted == refuses {
			t.Fatalf("copy %d: Refuses = %v, and Admit = %v", object, refuses, admitted)
		}
		if refuses {
			refusals++
		}
	}
	if refusals == 0 {
		t.Error("no copy was refused")
	}
}
