package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"huecache/internal/testenv"
)

func TestThePackagesVersion(t *testing.T) {
	testenv.Program(t, "git")
	dir := t.TempDir()
	for _, step := range []struct{ change, want string }{
		{"true", `0\.3\.0`}, // outside a checkout
		{"git init -q; git commit -q --allow-empty -m a", `0\.3\.0`},
		{"git tag v0.4.0-rc1", `0\.4\.0~rc1`},
		{"git commit -q --allow-empty -m b", `0\.4\.0~rc1\+1\.g[0-9a-f]+`},
		{"git tag v0.4.0", `0\.4\.0`},
	} {
		cmd := exec.Command("sh", "-ec", step.change+`; "$0"`, testenv.Repo("packaging", "version"))
		cmd.Dir = dir
		cmd.Env = []string{
			"PATH=" + os.Getenv("PATH"), "GIT_CEILING_DIRECTORIES=" + filepath.Dir(dir),
			"GIT_AUTHOR_NAME=test", "GIT_COMMITTER_NAME=test", "EMAIL=test@localhost",
		}
		output, err := cmd.CombinedOutput()
		if err != nil || !regexp.MustCompile("^"+step.want+"\n$").Match(output) {
			t.Errorf("after %q: %q, %v; want %s", step.change, output, err, step.want)
		}
	}
}
