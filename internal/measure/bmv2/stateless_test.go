//go:build linux

package bmv2_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

func TestTheStatelessBuildHasNoRegisterAndPassesItsCases(t *testing.T) {
	compiler, r, dir := testenv.P4Program(t, "p4c-bm2-ss"), newRig(t).connect(t), t.TempDir()
	programPath, infoPath := filepath.Join(dir, "program.json"), filepath.Join(dir, "info.txt")
	output, err := exec.Command(compiler, "--std", "p4-16", "--Werror", "-o", programPath,
		"--p4runtime-files", infoPath, testenv.Repo("p4", "stateless.p4")).CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	program, info := labtest.Must(os.ReadFile(programPath)), labtest.Must(os.ReadFile(infoPath))
	var parts struct {
		Registers *[]any `json:"register_arrays"`
	}
	check(t, json.Unmarshal(program, &parts))
	if parts.Registers == nil || len(*parts.Registers) > 0 {
		t.Errorf("its registers are %v", parts.Registers)
	}
	b := r.backend()
	resetOracle := b.Reset
	b.Reset = func(t testing.TB) {
		resetOracle(t)
		r.installWith(t, program, info)
		labtest.Must(r.client.Sizes(t.Context())) // fails unless a controller knows its tables
	}
	cases.RunStateless(t, b)
}
