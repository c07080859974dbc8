package cache

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestDamagedRecordsAreFetchedAgain(t *testing.T) {
	flip := func(file string, at func(length int) int) func(dir string) {
		return func(dir string) {
			data, err := os.ReadFile(filepath.Join(dir, file))
			check(t, err)
			data[at(len(data))] ^= 1
			check(t, os.WriteFile(filepath.Join(dir, file), data, 0))
		}
	}
	const data = "stripe-0.data"
	damages := map[string]func(dir string){
		"a body":           flip(data, func(length int) int { return length / 3 }),
		"the last trailer": flip(data, func(length int) int { return length - 20 }),
		"a slot":           flip("stripe-0.index", func(length int) int { return length - 20 }),
		"the end":          func(dir string) { check(t, os.Truncate(filepath.Join(dir, data), 4200)) },
	}
	for _, size := range []int{5000, 100000, chunkSize + 100000} {
		for _, validator := range []string{tagged, "Other: none"} {
			body := content(1, size)
			origin := newOrigin(t, static(body, forAnHour, validator))
			for name, damage := range damages {
				for _, running := range []bool{false, true} {
					if running && (name != "a body" || size == 5000) {
						continue // the node has that in memory
					}
					c := Config{Dir: t.TempDir(), Name: "n"}
					n := newNode(t, origin.URL, c)
					n.fetchPath("/")
					n.fetchPath("/").via("; hit")
					if !running {
						n.stop()
					}
					damage(c.Dir)
					if !running {
						n = newNode(t, origin.URL, c)
					}
					n.fetchPath("/").is(200, body)
					equal(t, fmt.Sprint(name, " of ", size, " is noticed"), n.Stats().Damaged > 0, true)
					n.fetchPath("/").is(200, body)
					n.fetchPath("/").is(200, body).via("; hit")
					n.stop()
				}
			}
		}
	}
}
