package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

func TestCacheOpensTheFirstReleasesStore(t *testing.T) {
	t.Parallel()
	r := newCacheRig(t)
	r.serveOrigin()
	var paths []string
	for i := range 60 {
		paths = append(paths, fmt.Sprintf("/%d/%d", []int{0, 100, 100000, 1 << 20, 2500000}[i%5], i))
	}
	release := exec.Command(testenv.Release(t), r.cacheArgs("--capacity", "2GB")...)
	r.start(rigCache, release)
	for _, path := range paths {
		labtest.Must(r.get(rigCache, path))
	}
	_ = r.stop(release, syscall.SIGKILL)
	_ = r.stop(r.startCache("--capacity", "2GB"), syscall.SIGKILL) // while it migrates
	for range 2 {
		node := r.startCache("--capacity", "2GB")
		for _, path := range paths {
			if !labtest.Must(r.get(rigCache, path)) {
				t.Errorf("%s is lost", path)
			}
		}
		_ = r.stop(node, syscall.SIGKILL)
	}
}

func TestCacheReportsAFailedDiskAndServesOn(t *testing.T) {
	t.Parallel()
	r := newCacheRig(t)
	r.serveOrigin()
	const metrics = "http://127.0.0.1:9100"
	second := filepath.Join(r.lab.Dir, "second")
	r.start(metrics, exec.Command("huecache",
		r.cacheArgs("--dir", second, "--capacity", "100MB", "--metrics", strings.TrimPrefix(metrics, "http://"))...))
	hits := func() (n int) {
		for i := range 20 {
			if labtest.Must(r.get(rigCache, fmt.Sprint("/100000/", i))) {
				n++
			}
		}
		return n
	}
	await := func(path string, status int, text string) {
		t.Helper()
		testenv.EventuallyNil(t, func() error {
			response := labtest.Must(r.client.Get(metrics + path))
			defer response.Body.Close()
			body := string(labtest.Must(io.ReadAll(response.Body)))
			if response.StatusCode != status || !strings.Contains(body, text) {
				return fmt.Errorf("%s has status %d, and no %q:\n%s", path, response.StatusCode, text, body)
			}
			return nil
		})
	}
	hits()
	if err := os.RemoveAll(second); err != nil {
		t.Fatal(err)
	}
	await("/healthz", http.StatusOK, "degraded: the disk of "+second)
	await("/metrics", http.StatusOK, fmt.Sprintf("huecache_cache_disk_failed{dir=%q} 1", second))
	if left, refilled := hits(), hits(); left != 10 || refilled != 20 {
		t.Errorf("%d objects were left, and then %d stored", left, refilled)
	}
	if err := os.RemoveAll(filepath.Join(r.lab.Dir, "store")); err != nil {
		t.Fatal(err)
	}
	await("/healthz", http.StatusServiceUnavailable, "has failed")
	hits()
	if err := os.Mkdir(second, 0o700); err != nil {
		t.Fatal(err)
	}
	await("/metrics", http.StatusOK, fmt.Sprintf("huecache_cache_disk_failed{dir=%q} 0", second))
	hits()
	if hits() != 20 {
		t.Error("the disk is back, and stores nothing")
	}
}
