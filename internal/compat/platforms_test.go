package compat

import (
	"os"
	"os/exec"
	"testing"

	"golang.org/x/tools/go/packages"

	"huecache/internal/testenv"
)

// Type-checking from source is much cheaper than compiling every dependency for
// another system. `make dist` does the latter.
func TestTheCodeCompilesForOtherSystems(t *testing.T) {
	testenv.Slow(t)
	for system, processor := range map[string]string{"darwin": "arm64", "windows": "amd64"} {
		loaded, err := packages.Load(&packages.Config{
			Mode: packages.NeedName | packages.NeedTypes | packages.NeedImports | packages.NeedDeps,
			Dir:  testenv.Repo(), Env: append(os.Environ(), "CGO_ENABLED=0", "GOOS="+system, "GOARCH="+processor),
		}, "./...")
		if err != nil || len(loaded) == 0 || packages.PrintErrors(loaded) > 0 {
			t.Errorf("the code does not compile for %s: %v", system, err)
		}
	}
}

func TestNoDependencyUsesCgo(t *testing.T) {
	const format = "{{if and .CgoFiles (not .Standard)}}{{.ImportPath}}{{end}}"
	cmd := exec.Command("go", "list", "-deps", "-buildvcs=false", "-f", format, "./cmd/huecache")
	cmd.Dir, cmd.Env = testenv.Repo(), append(os.Environ(), "CGO_ENABLED=1", "GOOS=linux")
	if out, err := cmd.Output(); err != nil || len(out) > 0 {
		t.Errorf("these packages use cgo: %s (%v)", out, err)
	}
}
