package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"huecache/internal/lab/labtest"
	"huecache/internal/measure/bmv2"
	"huecache/internal/testenv"
)

// withThrift stands in for a BMv2 that was built with Thrift: it takes that build's
// option, fails as it does if the port is in use, and then runs the real one.
const withThrift = `#!/usr/bin/python3
import os, socket, sys
args, port = sys.argv[1:], 9090
if "--help" in args:
    sys.exit("--thrift-port arg")
if "--thrift-port" in args:
    at = args.index("--thrift-port")
    port, args[at:at + 2] = int(args[at + 1]), []
server = socket.create_server(("", port))
server.set_inheritable(True)
os.execv(os.environ["REAL"], [os.environ["REAL"], *args])
`

func TestMininetExample(t *testing.T) {
	program := testenv.P4Program(t, bmv2.Program)
	if help, _ := exec.Command(program, "--help").CombinedOutput(); !strings.Contains(string(help), "--thrift-port") {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, bmv2.Program), []byte(withThrift), 0o755); err != nil {
			t.Fatal(err)
		}
		t.Setenv("REAL", program)
		t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	}
	testenv.Program(t, "mn")
	// Marked as initialised, Mininet leaves the machine's sysctls alone.
	const run = "import runpy, sys, mininet.net; mininet.net.Mininet.inited = True; " +
		"runpy.run_path(sys.argv[1], run_name='__main__')"
	cmd, output := exec.Command("/usr/bin/python3", "-B", "-c", run,
		testenv.Repo("examples", "bmv2_network.py")), new(strings.Builder)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), "PYTHONPATH="+testenv.Repo("p4", "mininet")), output, output
	err := labtest.Must(labtest.New(t).Host("root")).Run(cmd)
	if err != nil ||
		!regexp.MustCompile(`(?s)Cache-Status: [^\n]*h1"?; hit.*Hello from the origin`).MatchString(output.String()) {
		t.Fatalf("h2 should get the file from h1 (%v):\n%s", err, output)
	}
}
