package compat

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// host runs a binary in a namespace, and in a copy of testdata/inputs.
type host struct {
	*lab.Host
	t                 *testing.T
	binary, dir, pins string
}

func newHost(t *testing.T, binary string) *host {
	l := labtest.New(t)
	h := &host{labtest.Must(l.Host("host")), t, binary, t.TempDir(), filepath.Join(labtest.Must(l.BPFFS()), "pins")}
	port := labtest.Must(l.Connect(h.Host, "eth0", labtest.Must(l.Host("far")), "eth0", 0))
	h.ok(port.Peer.SetGRO(true)) // so that native XDP works, and every release chooses it
	h.ok(os.CopyFS(h.dir, os.DirFS("testdata/inputs")))
	return h
}

func (h *host) ok(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *host) file(name string) string { return filepath.Join(h.dir, name) }

func (h *host) command(args string) *exec.Cmd {
	cmd := exec.Command(h.binary, strings.Fields(args)...)
	cmd.Dir = h.dir
	return cmd
}

// try returns what a command prints, even if it fails.
func (h *host) try(args string) ([]byte, error) {
	var out, log bytes.Buffer
	cmd := h.command(args)
	cmd.Stdout, cmd.Stderr = &out, &log
	if err := h.Run(cmd); err != nil {
		return out.Bytes(), fmt.Errorf("huecache %s: %w\n%s", args, err, &log)
	}
	return out.Bytes(), nil
}

func (h *host) run(args string) []byte {
	h.t.Helper()
	out, err := h.try(args)
	h.ok(err)
	return out
}

// start runs a daemon with its metrics on a port, and waits until it is healthy.
func (h *host) start(args string, metrics int) (stop func()) {
	h.t.Helper()
	cmd := h.command(fmt.Sprintf("%s --metrics 127.0.0.1:%d", args, metrics))
	cmd.Stderr = h.t.Output()
	h.ok(h.Start(cmd))
	stop = func() {
		if cmd.Process.Signal(syscall.SIGTERM) == nil {
			_ = cmd.Wait() // it has logged why
		}
	}
	h.t.Cleanup(stop)
	testenv.EventuallyNil(h.t, func() error {
		_, err := h.get(metrics, "/healthz")
		return err
	})
	return stop
}

func (h *host) get(port int, path string, fields ...string) ([]byte, error) {
	return h.request("GET", port, path, fields...)
}

// request fails for any status but success. The fields are pairs of a name and a value.
func (h *host) request(method string, port int, path string, fields ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(h.t.Context(), 30*time.Second)
	defer cancel()
	r := labtest.Must(http.NewRequestWithContext(ctx, method, fmt.Sprintf("http://127.0.0.1:%d%s", port, path), nil))
	for i := 0; i < len(fields); i += 2 {
		r.Header.Set(fields[i], fields[i+1])
	}
	response, err := (&http.Transport{DialContext: h.DialContext, DisableKeepAlives: true}).RoundTrip(r)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode/100 != 2 {
		err = errors.Join(err, fmt.Errorf("%s %s: %s", method, r.URL, response.Status))
	}
	return body, err
}
