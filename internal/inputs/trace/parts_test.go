package trace

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
)

const partsHeader = "time,client,url,status,size,range,content_range\n"

const mib = 1 << 20

// traffic returns the bytes that a log's clients get, and those that one cache without a limit fetches.
func traffic(t *testing.T, log *Log) (sent, fetched int64) {
	seen := map[int32]bool{}
	for _, q := range replayed(t, log) {
		size := log.Objects[q.Object].Size
		sent += size - int64(q.Unasked)
		if !seen[q.Object] {
			fetched += size
		}
		seen[q.Object] = true
	}
	return sent, fetched
}

func TestRangesArePartsOfOneObject(t *testing.T) {
	for name, c := range map[string]struct {
		rows          string
		size          float64
		sent, fetched int64
	}{
		"apart":        {"1,x,/f,206,100,bytes=0-99,\n2,x,/f,206,10,bytes=100-109,\n", 110, 110, 110},
		"overlapping":  {"1,x,/f,206,100,bytes=0-99,\n2,y,/f,206,100,bytes=60-159,\n", 160, 200, 160},
		"aborted":      {"1,x,/f,206,30,bytes=0-,\n2,y,/f,206,50,bytes=0-999,\n", 50, 80, 50},
		"with headers": {"1,x,/f,206,350,bytes=0-99,\n2,x,/f,206,351,bytes=100-199,\n", 200, 200, 200},
		"and a whole":  {"1,x,/f,206,10,bytes=20-29,\n2,y,/f,200,100,,\n", 100, 110, 100},
		"of a total":   {"1,x,/f,206,10,bytes=-10,bytes 990-999/1000\n", 1000, 10, 1000},
		"not logged":   {"1,x,/f,206,50,,\n2,x,/f,206,50,,\n3,y,/f,206,50,,\n", 100, 150, 100},
		"read twice":   {"0,x,/f,200,100,,\n1,x,/f,206,100,,\n2,x,/f,206,100,,\n", 100, 300, 100},

		"scattered":       {"1,x,/f,206,10,bytes=10-19,\n2,x,/f,206,10,bytes=3145728-3145737,\n", 4 * mib, 20, 2 * mib},
		"in one chunk":    {"1,x,/f,206,10,bytes=10-19,\n2,y,/f,206,10,bytes=900000-900009,\n", mib, 20, mib},
		"across chunks":   {"1,x,/f,206,2,,bytes 1048575-1048576/9000000\n", 9e6, 2, 2 * mib},
		"the last chunk":  {"1,x,/f,206,2,,bytes 1048580-1048581/1048676\n", mib + 100, 2, 100},
		"to the end":      {"1,x,/f,206,90,bytes=1048586-,\n", mib + 100, 90, 100},
		"beyond the end":  {"1,x,/f,206,90,bytes=1048586-2000000,\n", mib + 100, 90, 100},
		"a 200 cut short": {"1,x,/f,200,7,,\n2,x,/f,206,1,,bytes 0-0/9000000\n", 9e6, 8, mib},
		"several":         {`1,x,/f,206,400,"bytes=0-9, 50-59,3145728-3145737",` + "\n", 4 * mib, 30, 2 * mib},
		"several aborted": {`1,x,/f,206,15,"bytes=0-9,50-59,3145728-3145737",` + "\n", 55, 15, 55},
		"too large":       {"1,x,/f,206,10,bytes=2000000000000-2000000000009,\n", 2e12 + 10, 10, 10},
	} {
		log := mustRead(t, partsHeader+c.rows, Options{Replay: true})
		sent, fetched := traffic(t, log)
		planned := 0.0
		for _, row := range demandOf(t, mustRead(t, partsHeader+c.rows, Options{})) {
			planned += row.Requests * log.Contents[row.Content].Size
		}
		if log.URLs != 1 || len(log.Contents) != 1 || log.Contents[0].Size != c.size || sent != c.sent ||
			fetched != c.fetched || math.Abs(planned-float64(sent)) > 1e-9 {
			t.Errorf("%s: %+v has %d bytes sent, %d fetched, and %v in its demand",
				name, log.Objects, sent, fetched, planned)
		}
		warnings := fmt.Sprint(log.Warnings)
		guessed, assumed := strings.Contains(warnings, "$http_range"), strings.Contains(warnings, "its last chunk")
		if guessed != (name == "not logged" || name == "read twice") || assumed != (math.Mod(c.size, mib) == 0) {
			t.Errorf("%s: warnings are %q", name, log.Warnings)
		}
	}
}

func TestSeekingPlayersMakeNoMorePartsThanChunks(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	text := new(strings.Builder)
	for i := range 20_000 {
		fmt.Fprintf(text, "%d,x,/f,206,%d,bytes=%d-,\n", i, 2e6+random.IntN(2e6), random.IntN(100e6))
	}
	log := mustRead(t, partsHeader+text.String(), Options{Replay: true})
	if sent, _ := traffic(t, log); len(log.Objects) > 100 || float64(sent) != log.Sent {
		t.Errorf("%d parts carry %d of %v bytes", len(log.Objects), sent, log.Sent)
	}
}

func TestClientsGetExactlyTheLoggedBytesOfAnyRanges(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	number := func() int64 { // near a chunk's edge, of any magnitude
		return max(1, random.Int64N(1<<random.IntN(24))*mib+random.Int64N(3)-1)
	}
	for range 300 {
		rows := ""
		for range 1 + random.IntN(6) {
			a, b, c := number(), number(), number()
			rows += []string{
				fmt.Sprintf("1,x,/f,206,%d,bytes=%d-,\n", a, b),
				fmt.Sprintf("1,x,/f,206,%d,,bytes %d-%d/%d\n", a, b, b+c, number()),
				fmt.Sprintf("1,x,/f,206,%d,\"bytes=%d-%d,%d-%d\",\n", a, b, b+c, number(), number()),
				fmt.Sprintf("1,x,/f,206,%d,,\n", a),
			}[random.IntN(4)]
		}
		log := mustRead(t, partsHeader+rows, Options{Replay: true})
		if sent, _ := traffic(t, log); float64(sent) != log.Sent {
			t.Fatalf("clients get %d of %v bytes in\n%s", sent, log.Sent, rows)
		}
	}
}
