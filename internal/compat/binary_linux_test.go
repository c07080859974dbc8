package compat

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"huecache/internal/lab/labtest"
	"huecache/internal/measure/cluster"
	"huecache/internal/testenv"
)

var record = flag.String("record", "", "write testdata for the release at this `commit`")

// surfaces each describe a binary in lines, of which a later one may lose none.
var surfaces = map[string]func(t *testing.T, binary string) []string{
	"flags":    func(t *testing.T, binary string) []string { return flags(t, binary) },
	"commands": commands,
	"daemons":  daemons,
}

func TestTheBinaryKeepsItsPromises(t *testing.T) {
	binary := cluster.Current(t)
	for name, describe := range surfaces {
		t.Run(name, func(t *testing.T) {
			have := describe(t, binary)
			eachRelease(t, func(t *testing.T, commit string) {
				promised := labtest.Must(os.ReadFile(filepath.Join("testdata", commit, name+".txt")))
				report(t, without(strings.Split(strings.TrimSpace(string(promised)), "\n"), have))
			})
		})
	}
	for name, format := range formats {
		t.Run(name, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, commit string) { format(newHost(t, binary), commit) })
		})
	}
}

func TestRecord(t *testing.T) {
	if *record == "" {
		eachRelease(t, func(t *testing.T, commit string) {
			if _, err := os.Stat(samples(commit)); err != nil {
				t.Errorf("%v; run this test with -record %s", err, commit)
			}
		})
		return
	}
	binary, dir := testenv.ReleaseBinary(t, *record), filepath.Join("testdata", *record)
	h := newHost(t, binary)
	h.ok(os.MkdirAll(dir, 0o755))
	for name, describe := range surfaces {
		lines := slices.Compact(slices.Sorted(slices.Values(describe(t, binary))))
		h.ok(os.WriteFile(filepath.Join(dir, name+".txt"), []byte(strings.Join(lines, "\n")+"\n"), 0o644))
	}
	h.writeSamples(samples(*record))
}

var (
	helpCommand = regexp.MustCompile(`(?m)^  ([a-z][a-z-]*)  `)
	helpFlag    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S)?`)
)

// flags lists a command, its flags and whether they take a value, and the same
// for its subcommands.
func flags(t *testing.T, binary string, command ...string) []string {
	out, err := exec.Command(binary, append(command, "--help")...).Output()
	if err != nil {
		t.Fatal(command, err)
	}
	name := strings.Join(append([]string{"huecache"}, command...), " ")
	lines := []string{name}
	_, help, _ := strings.Cut(string(out), "Usage:")
	for _, m := range helpFlag.FindAllStringSubmatch(help, -1) {
		lines = append(lines, name+" "+m[2]+map[bool]string{true: " VALUE"}[m[3] != ""])
		if m[1] != "" {
			lines = append(lines, name+" "+m[1])
		}
	}
	for _, m := range helpCommand.FindAllStringSubmatch(help, -1) {
		lines = append(lines, flags(t, binary, append(slices.Clone(command), m[1])...)...)
	}
	return lines
}

// keyedByName are the JSON objects whose keys are data.
var keyedByName = []string{"placement", "tags", "color_tables"}

// shape lists the fields of a JSON text with their types.
func (h *host) shape(name string, text []byte) (lines []string) {
	h.t.Helper()
	var walk func(path, key string, v any)
	walk = func(path, key string, v any) {
		switch v := v.(type) {
		case map[string]any:
			for field, inner := range v {
				if slices.Contains(keyedByName, key) {
					field = "*"
				}
				walk(path+"."+field, field, inner)
			}
		case []any:
			for _, inner := range v {
				walk(path+"[]", "", inner)
			}
		case nil:
		default:
			lines = append(lines, fmt.Sprintf("%s %T", path, v))
		}
	}
	var v any
	if err := json.Unmarshal(text, &v); err != nil {
		h.t.Fatalf("%s: %v in %q", name, err, text)
	}
	walk(name+" ", "", v)
	return lines
}

const planCommand = "plan --topology network.yaml --demand demand.csv --capacity 200MB --json"

// commands lists the JSON fields of the commands that are quick.
func commands(t *testing.T, binary string) (lines []string) {
	h := newHost(t, binary)
	for name, args := range map[string]string{
		"plan":        planCommand,
		"plan color":  planCommand + " --strategy color --ignore-bandwidth",
		"plan cphr":   planCommand + " --strategy cphr --ignore-bandwidth",
		"plan export": planCommand + " --export-model model.lp",
		"site":        "site --topology network.yaml --json",
		"topology":    "topology network.yaml --list --json",
		"simulate":    "simulate --topology network.yaml --workload zipf:requests=500 --capacity 5% --seeds 2 --json",
		"certs":       "certs --node tokyo --json",
		"name":        "name --zone c.example.net http://origin.example/a --json",
		"check":       "controller --config controller.yaml --check --json",
	} {
		lines = append(lines, h.shape(name, h.run(args))...)
	}
	findings, _ := h.try("doctor --interface absent --json") // it fails, and so gives a remedy
	return append(lines, h.shape("doctor", findings)...)
}

var (
	metricType  = regexp.MustCompile(`(?m)^# TYPE (huecache_.*)`)
	metricLabel = regexp.MustCompile(`(\w+)="([^"]*)"`)
)

// metrics lists the names, types and labels on a port.
func (h *host) metrics(port int) (lines []string) {
	text, err := h.get(port, "/metrics")
	h.ok(err)
	for _, m := range metricType.FindAllStringSubmatch(string(text), -1) {
		lines = append(lines, m[1])
	}
	for line := range strings.Lines(string(text)) {
		if name, labels, ok := strings.Cut(line, "{"); ok && strings.HasPrefix(name, "huecache_") {
			for _, m := range metricLabel.FindAllStringSubmatch(labels, -1) {
				lines = append(lines, name+"{"+m[0]+"}")
			}
		}
	}
	return lines
}

// daemons runs one of each daemon, uses their routes, and lists their metrics
// and JSON fields.
func daemons(t *testing.T, binary string) (lines []string) {
	h := newHost(t, binary)
	h.startNetwork()
	h.start("dns --zone c.example.net --listen 127.0.0.1:5353", 9104)
	h.start("agent --name osaka --controller 127.0.0.1 --capacity 1GB --probe "+origin+" --log "+
		origin+"=nginx.log", 9105)
	h.ok(h.Do(func() error {
		_, err := dns.Exchange(new(dns.Msg).SetQuestion("c.example.net.", dns.TypeSOA), "127.0.0.1:5353")
		return err
	}))
	h.start("exchange --cache-listen 127.0.0.1:8082 --dir exchange --capacity 10MB --origin "+origin, 9106)
	testenv.EventuallyNil(h.t, func() error {
		if _, err := h.get(8080, "/rare"+rand.Text()); err != nil {
			return err
		} else if !slices.Contains(h.metrics(9106), `huecache_exchange_requests_total{isp="north"}`) {
			return errors.New("the exchange has counted nothing")
		}
		return nil
	})
	for port := 9101; port <= 9106; port++ {
		lines = append(lines, h.metrics(port)...)
	}
	body := func(text []byte, err error) []byte {
		h.ok(err)
		return text
	}
	body(h.get(9580, "/"))
	body(h.get(8090, "/", "Huecache-Url", origin+"/small"))
	// The stock node cannot confirm a purge. Releases differ in whether they know of it yet, and so fail.
	purged, _ := h.try("purge --token-file token /small --json")
	logged, _, _ := strings.Cut(string(body(os.ReadFile(h.file("access.log")))), "\n")
	return slices.Concat(lines,
		h.shape("access log", []byte(logged)),
		h.shape("/status.json", body(h.get(9580, "/status.json"))),
		h.shape("status", h.run("status --json")),
		h.shape("explain", h.run("explain "+origin+"/small --from tokyo --json")),
		h.shape("PURGE", body(h.request("PURGE", 8080, "/rare*", "Authorization", "Bearer "+token))),
		h.shape("purge", purged))
}
