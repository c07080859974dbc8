package compat

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/google/go-cmp/cmp"
	pb "github.com/p4lang/p4runtime/go/p4/v1"

	"huecache/internal/dataplane/p4rt"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

const (
	origin       = "http://127.0.0.1:8000"
	token        = "not-a-secret-0123456789abcdef"
	cacheCommand = "cache --name tokyo --controller 127.0.0.1 --origin " + origin + " --dir store --capacity 20MB " +
		"--token-file token --access-log access.log --log-format json"
)

// formats each check that what a release stored opens whole.
var formats = map[string]func(h *host, commit string){
	"cache directory": (*host).openStore, "controller state": (*host).openState,
	"plan": (*host).openPlan, "pinned maps": (*host).openPins,
}

// objects has one of each kind that the store tells apart.
var objects = []struct{ path, language string }{
	{"/small", ""}, {"/small?query", ""}, {"/empty", ""}, {"/chunked", ""}, {"/varied", "de"}, {"/varied", "ja"},
}

func content(path, language string) []byte {
	switch path {
	case "/chunked":
		return slices.Concat(bytes.Repeat([]byte("a"), 1<<20), bytes.Repeat([]byte("b"), 1<<20), []byte("end"))
	case "/empty":
		return nil
	}
	return []byte(path + " " + language)
}

func serveOrigin(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "max-age=2000000000")
	w.Header().Set("ETag", `"1`+r.Header.Get("Accept-Language")+`"`)
	if r.URL.Path == "/varied" {
		w.Header().Set("Vary", "Accept-Language")
	}
	body := content(r.URL.RequestURI(), r.Header.Get("Accept-Language"))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
}

func (h *host) fetchObjects() {
	h.t.Helper()
	for _, o := range objects {
		body, err := h.get(8080, o.path, "Accept-Language", o.language)
		if err != nil || !bytes.Equal(body, content(o.path, o.language)) {
			h.t.Fatalf("%v has the body %.40q: %v", o, body, err)
		}
	}
}

// status is the part of a controller's status that its state decides.
type status struct {
	Plan    struct{ Number, Contents int }
	Hottest []struct {
		Key     string
		Size    int64
		Holders []string
	}
}

func (h *host) status() (s status, err error) {
	text, err := h.try("status --json")
	if err == nil {
		err = json.Unmarshal(text, &s)
	}
	return s, err
}

func (h *host) startSwitch() (stop func()) {
	return h.start("switch --interface eth0 --content-entries 1024 --flows 1024 --pin-dir "+h.pins, 9101)
}

// startNetwork runs a node and its controller until a crowd has been planned for.
func (h *host) startNetwork() (stop func()) {
	h.serveAsOrigin(serveOrigin)
	stopSwitch := h.startSwitch()
	stopController, stopCache := h.start("controller --config controller.yaml", 9102), h.start(cacheCommand, 9103)
	testenv.EventuallyNil(h.t, func() error {
		h.fetchObjects()
		s, err := h.status()
		if err == nil && s.Plan.Contents < 4 {
			err = fmt.Errorf("the objects are not placed: %+v", s)
		}
		return err
	})
	return func() { stopController(); stopCache(); stopSwitch() }
}

func samples(commit string) string {
	return labtest.Must(filepath.Abs(filepath.Join("testdata", commit, "stored.tar.gz")))
}

func (h *host) tar(args ...string) {
	if out, err := exec.Command("tar", append([]string{"-C", h.dir}, args...)...).CombinedOutput(); err != nil {
		h.t.Fatalf("tar: %v\n%s", err, out)
	}
}

// writeSamples archives what the host's binary stores, and how it reads its state.
func (h *host) writeSamples(archive string) {
	h.startNetwork()()
	h.ok(os.WriteFile(h.file("plan.json"), h.run(planCommand), 0o644))
	state := labtest.Must(os.ReadFile(h.file("state.db")))
	stop := h.start("controller --config controller.yaml", 9102)
	testenv.EventuallyNil(h.t, func() error {
		text, err := h.try("status --json")
		h.ok(os.WriteFile(h.file("status.json"), text, 0o644))
		return err
	})
	stop()
	h.ok(os.WriteFile(h.file("state.db"), state, 0o600))
	h.tar("-czf", archive, "store", "state.db", "status.json", "plan.json")
}

// serveAsOrigin answers at the origin's address until the test ends.
func (h *host) serveAsOrigin(handler http.HandlerFunc) {
	server := &http.Server{Handler: handler}
	go server.Serve(labtest.Must(h.Listen("tcp", "127.0.0.1:8000"))) //nolint:errcheck // it ends only through Close
	h.t.Cleanup(func() { server.Close() })
}

// confirmOnly is an origin that revalidates, and sends no body. The sample's node is at an
// exchange, where it stores only what a plan places, and no plan places an empty object.
func confirmOnly(w http.ResponseWriter, r *http.Request) {
	if r.Header["If-None-Match"] == nil && r.URL.Path != "/empty" {
		http.Error(w, "the body must come from the store", http.StatusGone)
		return
	}
	serveOrigin(w, r)
}

// openStore has no controller and no origin's body, so all must come from the directory.
func (h *host) openStore(commit string) {
	h.tar("-xzf", samples(commit))
	// Later releases keep a log of purges. A node that cannot bring its log up to date revalidates.
	if commit != testenv.Releases[0] {
		h.serveAsOrigin(confirmOnly)
	}
	h.start(cacheCommand, 9103)
	h.fetchObjects()
	testenv.EventuallyNil(h.t, func() error { // only the stored assignment names the peer port
		c, err := h.DialContext(h.t.Context(), "tcp", "[::1]:8181")
		if err == nil {
			c.Close()
		}
		return err
	})
}

func (h *host) openState(commit string) {
	h.tar("-xzf", samples(commit))
	var want, got status
	h.ok(json.Unmarshal(labtest.Must(os.ReadFile(h.file("status.json"))), &want))
	h.start("controller --config controller.yaml", 9102)
	testenv.EventuallyNil(h.t, func() (err error) {
		got, err = h.status()
		return err
	})
	got.Plan.Number = min(got.Plan.Number, want.Plan.Number) // it may have planned again since
	same := func(s status) []string {
		lines := []string{fmt.Sprintf("%+v", s.Plan)}
		for _, content := range s.Hottest {
			lines = append(lines, fmt.Sprintf("%+v", content))
		}
		return slices.Sorted(slices.Values(lines))
	}
	if diff := cmp.Diff(same(want), same(got)); diff != "" || len(want.Hottest) == 0 {
		h.t.Errorf("the demand and the placement (-stored +read):\n%s", diff)
	}
}

// openPlan makes moves so dear that the new plan must be the stored one.
func (h *host) openPlan(commit string) {
	h.tar("-xzf", samples(commit))
	var want, got struct {
		Placement map[string][]string
		NewCopies int `json:"new_copies"`
	}
	h.ok(json.Unmarshal(labtest.Must(os.ReadFile(h.file("plan.json"))), &want))
	h.ok(json.Unmarshal(h.run(planCommand+" --current plan.json --move-cost 1e12"), &got))
	if diff := cmp.Diff(want.Placement, got.Placement); diff != "" || got.NewCopies != 0 || len(got.Placement) == 0 {
		h.t.Errorf("%d new copies; the placement (-stored +read):\n%s", got.NewCopies, diff)
	}
}

// openPins runs the release itself, since pinned maps live only in a kernel.
func (h *host) openPins(commit string) {
	release := *h
	release.binary = testenv.ReleaseBinary(h.t, commit)
	release.startNetwork()()
	stop := release.startSwitch()
	want := h.entries(p4rt.ElectionID{})
	stop()
	h.startSwitch()
	report(h.t, without(want, h.entries(p4rt.ElectionID{Low: uint64(time.Now().UnixMilli())})))
	if len(want) < 8 {
		h.t.Errorf("the sample has only the entries %q", want)
	}
}

// entries reads every table. Given an election ID, it first sets the switch up as
// a controller would.
func (h *host) entries(election p4rt.ElectionID) (lines []string) {
	ctx := h.t.Context()
	config := p4rt.Config{Address: "127.0.0.1:9559", Election: election}
	config.Dialer = func(ctx context.Context, addr string) (net.Conn, error) { return h.DialContext(ctx, "tcp", addr) }
	if election != (p4rt.ElectionID{}) {
		client := labtest.Must(p4rt.Dial(ctx, config))
		defer client.Close()
		labtest.Must(client.EnsurePipeline(ctx))
	}
	conn := labtest.Must(config.Connect())
	defer conn.Close()
	all := []*pb.Entity{{Entity: &pb.Entity_TableEntry{TableEntry: &pb.TableEntry{}}}}
	answers := labtest.Must(pb.NewP4RuntimeClient(conn).Read(ctx, &pb.ReadRequest{DeviceId: 1, Entities: all}))
	for {
		answer, err := answers.Recv()
		if errors.Is(err, io.EOF) {
			return lines
		}
		h.ok(err)
		for _, entity := range answer.Entities {
			lines = append(lines, entity.String())
		}
	}
}
