// Package testenv gates tests on what the machine has. Every skip is also
// appended to the file named by HUECACHE_SKIP_LOG, which `make test` prints.
package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// root is the nearest folder with a go.mod, from the one that the test starts in.
var root = func() string {
	for dir, _ := os.Getwd(); ; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil || dir == filepath.Dir(dir) {
			return dir
		}
	}
}()

// Repo returns a path below the root of the checkout.
func Repo(elem ...string) string { return filepath.Join(append([]string{root}, elem...)...) }

// Shared returns a path in the folder of outside data beside the checkout, and
// skips the test where that folder is absent.
func Shared(t testing.TB, path string) string {
	t.Helper()
	if _, err := os.Stat(Repo("..", "shared")); err != nil {
		Skip(t, "../shared is absent")
	}
	return Repo("..", "shared", path)
}

// Slow skips a test that is too slow for `make test-quick`, which passes -short.
func Slow(t testing.TB) {
	t.Helper()
	if testing.Short() {
		Skip(t, "left to `make test`")
	}
}

// Root skips the test for other users, and fails it for them in CI.
func Root(t testing.TB) {
	t.Helper()
	Slow(t)
	if os.Geteuid() != 0 {
		skipUnless(t, "CI", "needs root")
	}
}

// Program finds a program that `make test` installs. Without it the test skips,
// or fails in CI.
func Program(t testing.TB, name string) string {
	t.Helper()
	return find(t, name, "CI")
}

// P4Program finds BMv2 or p4c, which no Debian package has. Without it the test
// skips, or fails under `make test-p4`.
func P4Program(t testing.TB, name string) string {
	t.Helper()
	return find(t, name, "HUECACHE_REQUIRE_P4")
}

// Skip skips the test and records why.
func Skip(t testing.TB, reason string) {
	t.Helper()
	if path := os.Getenv("HUECACHE_SKIP_LOG"); path != "" {
		f, err := os.OpenFile(path, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o644)
		if err != nil {
			t.Fatal(err)
		}
		defer f.Close()
		fmt.Fprintf(f, "%s: %s\n", t.Name(), reason)
	}
	t.Skip(reason)
}

func find(t testing.TB, name, requiredBy string) string {
	t.Helper()
	Slow(t)
	path, err := exec.LookPath(name)
	if err != nil {
		skipUnless(t, requiredBy, name+" is not on PATH")
	}
	return path
}

func skipUnless(t testing.TB, requiredBy, reason string) {
	t.Helper()
	if os.Getenv(requiredBy) != "" {
		t.Fatalf("%s, and %s is set", reason, requiredBy)
	}
	Skip(t, reason)
}
