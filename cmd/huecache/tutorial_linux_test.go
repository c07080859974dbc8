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

// readTutorial returns the page's commands as one script, and the lines that it shows of their output.
// The lines for Mininet's prompt become the input of the command before them.
func readTutorial(t *testing.T) (script string, shown []string) {
	page := string(labtest.Must(os.ReadFile(testenv.Repo("docs", "start", "tutorial.md"))))
	atPrompt := false
	for _, block := range regexp.MustCompile("(?s)```(sh|text)\n(.*?)```").FindAllStringSubmatch(page, -1) {
		if block[1] == "sh" {
			script += block[2]
			continue
		}
		for line := range strings.Lines(block[2]) {
			command, isCommand := strings.CutPrefix(line, "mininet> ")
			if !isCommand {
				shown = append(shown, line)
				continue
			}
			if !atPrompt {
				script = strings.TrimSuffix(script, "\n") + " <<'END'\n"
			}
			script += command
			atPrompt = command != "exit\n"
			if !atPrompt {
				script += "END\n"
			}
		}
	}
	if len(shown) == 0 || atPrompt {
		t.Fatalf("the tutorial reads as:\n%s", script)
	}
	return script, shown
}

func singleSpaced(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestTheTutorial(t *testing.T) {
	for _, backend := range []string{"xdp", "bmv2"} {
		t.Run(backend, func(t *testing.T) {
			for _, program := range []string{"mn", "tshark", "curl"} {
				testenv.Program(t, program)
			}
			if backend == "bmv2" {
				testenv.P4Program(t, bmv2.Program)
			}
			l := labtest.New(t)
			for _, name := range []string{"examples", "p4"} {
				succeed(t, os.Symlink(testenv.Repo(name), filepath.Join(l.Dir, name)))
			}
			script, shown := readTutorial(t)
			script = `sudo() { "$@"; }` + "\n" + strings.ReplaceAll(script, "--switch xdp", "--switch "+backend)
			cmd, output := exec.Command("bash", "-ec", script), new(strings.Builder)
			cmd.Dir, cmd.Stdout, cmd.Stderr = l.Dir, output, output
			cmd.Env = append(os.Environ(), "PYTHONDONTWRITEBYTECODE=1")
			if err := labtest.Must(l.Host("root")).Run(cmd); err != nil {
				t.Fatalf("%v:\n%s", err, output)
			}
			rest := singleSpaced(output.String())
			for _, line := range shown {
				_, after, found := strings.Cut(rest, singleSpaced(line))
				if !found {
					t.Fatalf("the line %q is missing, or out of order, in:\n%s", line, output)
				}
				rest = after
			}
			plot := string(labtest.Must(os.ReadFile(filepath.Join(l.Dir, "lab", "plot.html"))))
			if !strings.Contains(plot, "<svg") || !strings.Contains(plot, "exec:./strategy.py") {
				t.Error("the plot lacks the strategy")
			}
		})
	}
}
