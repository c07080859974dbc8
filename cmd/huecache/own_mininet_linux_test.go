package main

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"huecache/internal/lab/labtest"
	"huecache/internal/measure/bmv2"
	"huecache/internal/testenv"
)

// ownMininet runs testdata/own_mininet.py, and returns what it printed.
func ownMininet(t *testing.T, kind, shaping string) string {
	testenv.Program(t, "mn")
	l := labtest.New(t)
	script := testenv.Repo("cmd", "huecache", "testdata", "own_mininet.py")
	cmd, output := exec.Command("/usr/bin/python3", "-B", script, kind, shaping), new(strings.Builder)
	cmd.Dir, cmd.Stdout, cmd.Stderr = l.Dir, output, output
	cmd.Env = append(os.Environ(), "PYTHONPATH="+testenv.Repo("p4", "mininet"), "PYTHONUTF8=1")
	if err := labtest.Must(l.Host("root")).Run(cmd); err != nil {
		t.Fatalf("%v:\n%s", err, output)
	}
	return output.String()
}

func TestAMininetFromATopologyFileHasItsBandwidth(t *testing.T) {
	for _, kind := range []string{"xdp", "bmv2"} {
		t.Run(kind, func(t *testing.T) {
			if kind == "bmv2" {
				testenv.P4Program(t, bmv2.Program)
			}
			if output := ownMininet(t, kind, "bandwidth"); !strings.Contains(output, "the network works") {
				t.Error(output)
			}
		})
	}
}

func TestAMininetHasItsDelaysOrSaysWhyNot(t *testing.T) {
	probe := labtest.Must(labtest.New(t).Host("probe"))
	want := "the network works"
	if probe.Run(exec.Command("tc", "qdisc", "add", "dev", "lo", "root", "netem")) != nil {
		want = "CONFIG_NET_SCH_NETEM"
	}
	if output := ownMininet(t, "xdp", "delay"); !strings.Contains(output, want) {
		t.Errorf("want %q in:\n%s", want, output)
	}
}
