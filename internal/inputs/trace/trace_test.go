package trace

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/inputs/demand"
	"huecache/internal/inputs/input"
	"huecache/internal/testenv"
	"huecache/solver"
)

var nodes = []string{"west", "east"}

func read(text string, opts Options) (*Log, error) {
	opts.Stdin, opts.Nodes = strings.NewReader(text), nodes
	return Read(context.Background(), []Source{{Path: "-"}}, opts)
}

func mustRead(t *testing.T, text string, opts Options) *Log {
	t.Helper()
	log, err := read(text, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(log.Close)
	return log
}

const commonLog = `192.0.2.1 - - [01/Aug/1995:00:00:00 -0400] "GET /a HTTP/1.0" 200 10
192.0.2.2 - ann [01/Aug/1995:00:00:09 -0400] "GET /b" 200 -
192.0.2.1 - - [01/Aug/1995:00:00:05 -0400] "GET /a HTTP/1.0" 200 4`

func demandOf(t *testing.T, log *Log) []solver.Demand {
	t.Helper()
	table, err := log.Totals(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return table.Rows
}

func replayed(t *testing.T, log *Log) (all []Request) {
	t.Helper()
	if err := log.Replay(func(r Request) error { all = append(all, r); return nil }); err != nil {
		t.Fatal(err)
	}
	if int64(len(all)) != log.Requests {
		t.Errorf("replayed %d of %d requests", len(all), log.Requests)
	}
	return all
}

func TestTheAccountSaysHowALogWasUnderstood(t *testing.T) {
	log := mustRead(t, commonLog+`
192.0.2.1 - - [01/Aug/1995:00:00:05 -0400] "POST /a HTTP/1.0" 200 4`, Options{})
	want := `standard input: 4 lines in the Common or combined format
fields: time, client, request, status, size
3 requests for 2 objects, 14 B sent, from 1995-08-01 04:00:00 to 1995-08-01 04:00:09 UTC (9 s)
left out 1 request: 1 not a GET, 0 not answered with 200 or 206; 4 B, 22.2% of the bytes
placed at nodes: by a hash of the client (--clients says where clients are)`
	if log.Account != want || fmt.Sprint(log.Objects, log.Warnings) != "[{/a 10 0} {/b 1 1}] []" {
		t.Errorf("got %v, %q and\n%s", log.Objects, log.Warnings, log.Account)
	}
}

func TestTheKeyIsTheCaches(t *testing.T) {
	const text = `{"host": "A.example:80", "uri": "/x/../%61", "args": "v=1", "size": 1}
{"url": "http://a.example/a?v=1&tag=01", "size": 1}
{"host": "a.example", "path": "/a", "query": "?v=2", "size": 1}
{"host": "b.example:443", "uri": "/a?v=1", "args": "v=1", "size": 1}`
	secure, err := demand.NewNaming(address.Rules{}, "https://origin.example")
	if err != nil {
		t.Fatal(err)
	}
	for want, opts := range map[string]Options{
		"http://a.example/a?v=1 http://a.example/a?v=2 https://b.example/a?v=1":  {},
		"http://a.example/a?v=1 https://a.example/a?v=2 https://b.example/a?v=1": {Naming: secure},
		"http://a.example/a https://b.example/a":                                 {IgnoreQuery: true},
		"https://origin.example/a?v=1 https://origin.example/a?v=2":              {IgnoreHost: true, Naming: secure},
	} {
		var got []string
		for _, c := range mustRead(t, text, opts).Contents {
			if name, _ := new(address.Namer).Name(c.Name); name.Key != c.Name || uint64(name.Hash) != c.Hash {
				t.Errorf("a cache calls %+v %+v", c, name)
			}
			got = append(got, c.Name)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestAmbiguousQueriesNameTheirFlag(t *testing.T) {
	var squid, tokens string
	for i := range 200 {
		squid += fmt.Sprintf("%d.0 1 192.0.2.1 TCP_MISS/200 %d GET http://a.example/play? - NONE/- -\n", i, 100+i%3)
		tokens += fmt.Sprintf("%d /play?token=%d 100\n", i, i)
	}
	for text, objects := range map[string]int{squid: 3, tokens: 200} {
		log, settled := mustRead(t, text, Options{}), mustRead(t, text, Options{IgnoreQuery: true})
		if log.URLs != objects || !strings.Contains(fmt.Sprint(log.Warnings), "--store-ignore-query") ||
			settled.URLs != 1 || settled.Warnings != nil {
			t.Errorf("got %d objects with %q, and then %d with %q",
				log.URLs, log.Warnings, settled.URLs, settled.Warnings)
		}
	}
}

func TestSharedTracesHaveTheirKnownCounts(t *testing.T) {
	for name, want := range map[string]string{"nasa-1995-08-01.log": "27876 1735", "adaptsize.txt.gz": "66987 36815"} {
		log, err := Read(context.Background(), []Source{{Path: testenv.Shared(t, "data/traces/"+name)}},
			Options{Nodes: nodes})
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(log.Requests, len(log.Objects)); got != want {
			t.Errorf("%s has %s requests and objects, want %s", name, got, want)
		}
	}
}

func TestSkippedLinesAreCountedAndTheFirstIsShown(t *testing.T) {
	log := mustRead(t, commonLog+`
192.0.2.1 - - [01/Aug/1995:00:00:05 -0400] "GET /a HTTP/1.0 200 4
`+"\x1b[2J"+`
192.0.2.1 - - [01/Aug/1995:00:00:05 -0400] "POST /a HTTP/1.0" 200 4`, Options{})
	if len(log.Warnings) != 1 || !strings.Contains(log.Warnings[0], "\n1 line from line 5 on: fields are missing") ||
		!strings.Contains(log.Warnings[0], `skipped 2 lines; the first is line 4, the request is not in quotes: "192`) {
		t.Errorf("warnings are %q", log.Warnings)
	}
	for text, want := range map[string]string{
		"May  1 00:00:00 host kernel: up\n":         "no line at its start is understood",
		"node,content,requests,size\nwest,/a,1,1\n": "pass it with --demand",
		`{"url": "/a"}`: "no field is known as the size",
		`{"url": "/a", "size": 1, "status": 404}`: "has no GET request",
		"{\"url\": 1, \"size\": 1}\n" +
			`{"url": 1, "size": 1, "node": "north"}`: `standard input:2: node "north" is not in the topology`,
		"0 a 1\n" + strings.Repeat("x", 2*input.MaxLine): "standard input:2: the line is longer than the limit",
	} {
		if _, err := read(text, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.50q: got %v, want %s", text, err, want)
		}
	}
}

func readClients(text string) (*Clients, error) {
	f, err := input.New("f", strings.NewReader("prefix,node\n"+text), input.Options{})
	if err != nil {
		return nil, err
	}
	return ReadClients(f, nodes)
}

func TestClientsGoToTheLongestPrefixOrByHash(t *testing.T) {
	clients, err := readClients("192.0.2.0/24,west\n192.0.2.128/25,east\n2001:db8::/32,east\n")
	if err != nil {
		t.Fatal(err)
	}
	var text string
	for _, client := range []string{"192.0.2.1", "192.0.2.200:5555", "::ffff:192.0.2.129", "[2001:db8::1]:80"} {
		text += fmt.Sprintf("{\"client\": %q, \"size\": 1, \"url\": \"/a\"}\n", client)
	}
	text += strings.Repeat(`{"client": "elsewhere", "size": 1, "url": "/b"}`+"\n", 5)
	log := mustRead(t, text, Options{Clients: clients})
	if rows := demandOf(t, log); fmt.Sprint(rows[:2]) != "[{0 0 1} {1 0 3}]" || len(rows) != 3 ||
		!strings.Contains(fmt.Sprint(log.Warnings), "placed 5 requests") {
		t.Errorf("got %v and %q", rows, log.Warnings)
	}
	for text, want := range map[string]string{"": "f: has no rows",
		"192.0.2.0/33,west":    "f:2: \"192.0.2.0/33\" is not a prefix",
		"::/0,west\n::/0,east": "f:3: ::/0 already belongs", "::/0,north": `f:2: node "north"`} {
		if _, err := readClients(text); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestMemoryFollowsObjectsAndNotLines(t *testing.T) {
	allocated := func(thousands int) uint64 {
		block, parts := strings.Repeat(commonLog+"\n", 334), make([]io.Reader, thousands)
		for i := range parts {
			parts[i] = strings.NewReader(block)
		}
		var before, after runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&before)
		log, err := Read(context.Background(), []Source{{Path: "-"}},
			Options{Options: input.Options{Stdin: io.MultiReader(parts...)}, Nodes: nodes})
		if err != nil {
			t.Fatal(err)
		}
		runtime.GC()
		runtime.ReadMemStats(&after)
		runtime.KeepAlive(log)
		return max(after.HeapAlloc, before.HeapAlloc) - before.HeapAlloc
	}
	if few, many := allocated(3), allocated(300); many > few+256<<10 {
		t.Errorf("3,000 lines keep %d bytes, and 300,000 keep %d", few, many)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(commonLog)
	f.Add("time,url,status,size,range\n1,/a,206,5,bytes=3-\n0,/a,200,4,\n2,/a,206,9,\n")
	f.Fuzz(func(t *testing.T, text string) {
		log, err := read(text, Options{Replay: true})
		if err != nil {
			return
		}
		bytes := 0.0
		for _, q := range replayed(t, log) {
			bytes += float64(log.Objects[q.Object].Size)
			if q.Time < 0 || q.Time > log.Span {
				t.Errorf("%+v is outside the period of %v", q, log.Span)
			}
		}
		if bytes < 1 || strings.Contains(fmt.Sprint(log.Contents, log.Warnings, log.Account), "\x1b") {
			t.Errorf("%+v has %v bytes", log, bytes)
		}
	})
}
