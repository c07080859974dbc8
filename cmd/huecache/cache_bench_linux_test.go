package main

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

const (
	benchRounds      = 7
	benchConnections = 32
)

// cacheLoad is one kind of an ISP's work.
type cacheLoad struct {
	name          string
	size, objects int // no objects means a new one for each request
	span          int // of a range
	tls, http2    bool
	empty         bool // each round starts with empty stores
	remote        bool // a second cache has the objects; tls is then between the two
}

var cacheLoads = []cacheLoad{
	{name: "hits", size: 100_000, objects: 10_000},
	{name: "ranges", size: 64 << 20, objects: 16, span: 1 << 20},
	{name: "fills-empty", size: 100_000, empty: true},
	{name: "fills-full", size: 100_000},
	{name: "tls", size: 100_000, objects: 10_000, tls: true},
	{name: "http2", size: 100_000, objects: 10_000, tls: true, http2: true},
	{name: "remote-tls", size: 100_000, objects: 10_000, remote: true, tls: true},
	{name: "remote-plain", size: 100_000, objects: 10_000, remote: true},
	{name: "small-hits", size: 1 << 10, objects: 10_000},
}

// BenchmarkCacheLoads runs each load against huecache and its rivals in turns. It reports the medians of
// the rounds' ratios, of requests a second and of processor time for a request. Run it with -benchtime 1x.
// The server named huecache is a member of a network, and the one named alone has no controller.
// -bench CacheLoads/cores=1 leaves out the runs on more cores.
func BenchmarkCacheLoads(b *testing.B) {
	for cores := 1; cores <= max(runtime.NumCPU()/2, 2); cores *= 2 {
		for _, load := range cacheLoads {
			b.Run(fmt.Sprintf("cores=%d/%s", cores, load.name), func(b *testing.B) { load.compare(b, cores) })
		}
	}
}

// benchRound is what one server has done in one round.
type benchRound struct {
	rate float64 // requests a second
	cost float64 // µs of processor time for a request
}

func (l cacheLoad) compare(b *testing.B, cores int) {
	r := newBenchRig(b, l, cores)
	var servers []benchServer
	results := map[string][]benchRound{}
	for round := range benchRounds {
		if round == 0 || l.empty {
			r.stopServers()
			servers = r.startServers()
		}
		for i := range servers {
			s := servers[(i+round)%len(servers)]
			if round == 0 && !l.empty {
				r.warm(s)
			}
			results[s.name] = append(results[s.name], r.measure(s, round))
		}
	}
	for _, s := range servers {
		var rates, costs []float64
		for _, round := range results[s.name] {
			rates, costs = append(rates, round.rate), append(costs, round.cost)
		}
		b.Logf("%-8s %6.0f requests/s (%.0f to %.0f), %.1f µs each", s.name, medianOf(rates),
			slices.Min(rates), slices.Max(rates), medianOf(costs))
	}
	b.ReportMetric(0, "ns/op")
	reportRatios(b, results, "nginx")
	if !l.remote {
		reportRatios(b, results, "alone")
	}
	if l.objects == 0 {
		b.ReportMetric(r.storedShare(servers[0]), "stored/miss")
	}
}

func medianOf(all []float64) float64 { return slices.Sorted(slices.Values(all))[len(all)/2] }

// reportRatios compares huecache with another server. Above 1, huecache is the better.
func reportRatios(b *testing.B, results map[string][]benchRound, other string) {
	var rates, costs []float64
	for i, own := range results["huecache"] {
		rates = append(rates, own.rate/results[other][i].rate)
		costs = append(costs, results[other][i].cost/own.cost)
	}
	b.ReportMetric(medianOf(rates), "rate/"+other)
	b.ReportMetric(medianOf(costs), "per-cpu/"+other)
}

func (r *benchRig) measure(s benchServer, round int) benchRound {
	before, originBefore := s.cpu(), r.origin.cpu()
	requests, rate := r.drive(s, round)
	if r.load.objects > 0 && r.origin.cpu()-originBefore > 20*time.Millisecond {
		r.t.Fatalf("%s has asked the origin", s.name)
	}
	return benchRound{rate: rate, cost: float64((s.cpu() - before).Microseconds()) / requests}
}

// storedShare returns the share of new objects that are hits at their second request.
// A member whose store is full keeps only what is worth more than it would evict.
func (r *benchRig) storedShare(s benchServer) float64 {
	const samples = 200
	hits := 0
	for i := range samples {
		url := fmt.Sprint(s.warmURL, "/sample-", i)
		labtest.Must(r.download(url))
		if header := labtest.Must(r.download(url)); strings.Contains(header.Get("Cache-Status"), "; hit") {
			hits++
		}
	}
	return float64(hits) / samples
}

// download reads a whole object, and returns its fields.
func (r *benchRig) download(url string) (http.Header, error) {
	response, err := r.client.Get(url)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	n, err := io.Copy(io.Discard, response.Body)
	if response.StatusCode != http.StatusOK || n != int64(r.load.size) {
		return nil, fmt.Errorf("%s: status %d with %d bytes: %w", url, response.StatusCode, n, err)
	}
	return response.Header, nil
}

// warm stores every object. Before fills it fills the store, as an ISP's nearly always is.
func (r *benchRig) warm(s benchServer) {
	var clients errgroup.Group
	clients.SetLimit(8)
	for i := range cmp.Or(r.load.objects, r.capacity()/r.load.size*11/10) {
		clients.Go(func() error {
			_, err := r.download(fmt.Sprint(s.warmURL, "/", i))
			return err
		})
	}
	if err := clients.Wait(); err != nil {
		r.t.Fatal(err)
	}
	r.client.CloseIdleConnections()
}

// wrkScript takes a seed, the objects, their size and the span of a range.
const wrkScript = `local seed, objects, size, span = %d, %d, %d, %d
local prefix, n = tostring(seed) .. "-" .. tostring({}):sub(8), 0
math.randomseed(seed)
function request()
  n = n + 1
  local path, range = objects > 0 and math.random(0, objects - 1) or prefix .. "-" .. n, ""
  if span > 0 then
    local from = math.random(0, size / span - 1) * span
    range = "Range: bytes=" .. from .. "-" .. (from + span - 1) .. "\r\n"
  end
  return "GET /" .. path .. " HTTP/1.1\r\nHost: cache\r\n" .. range .. "\r\n"
end`

// drive loads a server for a second, and returns its requests and their rate.
func (r *benchRig) drive(s benchServer, round int) (requests, rate float64) {
	l, connections := r.load, fmt.Sprint("-c", benchConnections)
	threads := fmt.Sprint("-t", r.cores)
	script := r.scratchFile("load.lua", fmt.Appendf(nil, wrkScript, round, l.objects, l.size, l.span))
	cmd := r.pinned(r.clientCores, "wrk", threads, connections, "-d1s", "-s", script, s.url)
	counts := `(?s)(?P<requests>\d+) requests in.*Requests/sec: +(?P<rate>\S+)`
	if l.http2 {
		var urls []byte
		for i := range l.objects {
			urls = fmt.Appendln(urls, fmt.Sprint(s.url, "/", i))
		}
		// Its connections all walk the one list.
		cmd = r.pinned(r.clientCores, "h2load", threads, connections, "-D1", "-i", r.scratchFile("urls", urls))
		counts = `(?s)finished in \S+ (?P<rate>\S+) req/s.* (?P<requests>\d+) succeeded, 0 failed`
	}
	out, pattern := string(r.output(cmd)), regexp.MustCompile(counts)
	found := pattern.FindStringSubmatch(out)
	if found == nil || strings.Contains(out, "Non-2xx") || strings.Contains(out, "Socket errors") {
		r.t.Fatalf("%s:\n%s", s.name, out)
	}
	number := func(name string) float64 {
		return labtest.Must(strconv.ParseFloat(found[pattern.SubexpIndex(name)], 64))
	}
	return number("requests"), number("rate")
}

func (r *benchRig) pinned(cores, program string, args ...string) *exec.Cmd {
	return exec.Command("taskset", append([]string{"-c", cores, testenv.Program(r.t, program)}, args...)...)
}

// cpu returns the processor time of a server's processes and their children.
func (s benchServer) cpu() (total time.Duration) {
	const tick, parentField, userField = 10 * time.Millisecond, 1, 11 // counted from the state
	for _, entry := range labtest.Must(os.ReadDir("/proc")) {
		stat, err := os.ReadFile("/proc/" + entry.Name() + "/stat")
		pid, _ := strconv.Atoi(entry.Name())
		if err != nil || pid == 0 {
			continue
		}
		fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
		number := func(i int) int { return labtest.Must(strconv.Atoi(fields[i])) }
		if slices.Contains(s.pids, pid) || slices.Contains(s.pids, number(parentField)) {
			total += time.Duration(number(userField)+number(userField+1)) * tick
		}
	}
	return total
}
