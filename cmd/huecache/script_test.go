package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"huecache/internal/testenv"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"huecache": main})
}

// TestScripts runs testdata/*.txtar. A script that mentions $SHARED needs the
// outside data, and one that starts with "# slow" is left out of the quick tests.
func TestScripts(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txtar")
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			script, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			if strings.HasPrefix(string(script), "# slow") {
				testenv.Slow(t)
			}
			shared := ""
			if strings.Contains(string(script), "$SHARED") {
				shared = testenv.Shared(t, "")
			}
			testscript.Run(t, testscript.Params{
				Files: []string{file},
				Setup: func(e *testscript.Env) error {
					e.Setenv("SHARED", shared)
					e.Setenv("REPO", testenv.Repo())
					return nil
				},
			})
		})
	}
}
