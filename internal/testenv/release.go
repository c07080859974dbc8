package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
)

// Releases are the commits whose promises are kept, oldest first: releases 0.1.0 and 0.2.0.
var Releases = []string{"07e40ef", "c9b8a21"}

// Release returns the path of the binary of release 0.1.0.
func Release(t testing.TB) string {
	t.Helper()
	return ReleaseBinary(t, Releases[0])
}

// ReleaseBinary returns the path of a release's binary, which is built once and
// kept in the user's cache directory.
func ReleaseBinary(t testing.TB, commit string) string {
	t.Helper()
	source := ReleaseSource(t, commit)
	return cached(t, commit, "huecache-"+runtime.GOOS+"-"+runtime.GOARCH, func(path string) error {
		return run(source, "go", "build", "-trimpath", "-buildvcs=false", "-o", path, "./cmd/huecache")
	})
}

// ReleaseSource returns a folder with a release's files, which the test must not
// change. It skips the test in a checkout that lacks the commit.
func ReleaseSource(t testing.TB, commit string) string {
	t.Helper()
	return cached(t, commit, "src", func(path string) error {
		if run(root, "git", "cat-file", "-e", commit+"^{commit}") != nil {
			Skip(t, "the git history lacks the release "+commit)
		}
		archive := path + ".tar"
		if err := run(root, "git", "archive", "--prefix", "src/", "-o", archive, commit); err != nil {
			return err
		}
		return run(filepath.Dir(path), "tar", "-xf", archive)
	})
}

// cached returns the path of a file of a release or a package, and calls create if it is missing.
// The file is renamed into place, since test processes run side by side.
func cached(t testing.TB, commit, name string, create func(path string) error) string {
	t.Helper()
	Slow(t)
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	dir := filepath.Join(cache, "huecache", "releases", commit)
	path := filepath.Join(dir, name)
	if exists(path) {
		return path
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	work, err := os.MkdirTemp(dir, "partial")
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(work)
	if err := create(filepath.Join(work, name)); err != nil {
		t.Fatal(err)
	}
	if err := os.Rename(filepath.Join(work, name), path); err != nil && !exists(path) {
		t.Fatal(err)
	}
	return path
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func run(dir, program string, args ...string) error {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}
