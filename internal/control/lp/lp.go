// Package lp writes linear and integer programs, and solves them with Clp, CBC or
// HiGHS as a child process.
package lp

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"huecache/solver"
)

// DefaultTimeLimit is the time that a solver gets for one model.
const DefaultTimeLimit = time.Minute

// Solver is a [solver.LPSolver]. The zero value finds a program on PATH.
type Solver struct {
	// Program is the name or path of clp, cbc or highs.
	Program   string
	TimeLimit time.Duration
}

// The files in the child's working directory.
const (
	modelFile    = "model.mps"
	solutionFile = "solution.txt"
	optionsFile  = "options.txt"
)

// Check returns why a strategy's programs could not be solved, if it has any.
func (s Solver) Check(strategy solver.Strategy) (err error) {
	if strategy.NeedsLP() {
		_, err = s.Find(strategy != solver.RA)
	}
	return err
}

// Find returns the path of the program that would solve a linear or an integer
// program.
func (s Solver) Find(integer bool) (string, error) {
	names := []string{"clp", "highs", "cbc"}
	if integer {
		names = []string{"highs", "cbc"}
	}
	if s.Program != "" {
		if !slices.Contains(names, kind(s.Program)) {
			return "", fmt.Errorf("%q cannot solve this program; use one of %s", s.Program, strings.Join(names, ", "))
		}
		names = []string{s.Program}
	}
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return filepath.Abs(path)
		}
	}
	return "", fmt.Errorf("no solver is installed (looked for %s on PATH); install one (Debian: "+
		"apt install coinor-clp coinor-cbc), or use the strategy auto, which needs none", strings.Join(names, ", "))
}

// kind reduces a path such as /opt/bin/cbc-2.10.exe to the program's name.
func kind(path string) string {
	name := strings.ToLower(filepath.Base(path))
	if end := strings.IndexAny(name, ".-_"); end > 0 {
		return name[:end]
	}
	return name
}

// Solve runs the program on a model.
func (s Solver) Solve(ctx context.Context, m *solver.Model) (*solver.Solution, error) {
	integer := slices.ContainsFunc(m.Variables, func(v solver.Variable) bool { return v.Integer })
	path, err := s.Find(integer)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "huecache-lp-")
	if err != nil {
		return nil, fmt.Errorf("%w; set TMPDIR to a directory that can be written", err)
	}
	defer os.RemoveAll(dir)
	if err := WriteFile(filepath.Join(dir, modelFile), normalized(m)); err != nil {
		return nil, err
	}
	limit := cmp.Or(s.TimeLimit, DefaultTimeLimit)
	text, err := run(ctx, path, dir, limit)
	if err == nil {
		parse := parseCoin
		if kind(path) == "highs" {
			parse = parseHiGHS
		}
		var solution *solver.Solution
		solution, err = parse(text, len(m.Variables))
		if err == nil {
			return solution, nil
		}
	}
	if errors.Is(err, errOutOfTime) {
		return nil, fmt.Errorf("%s found no solution in %v; raise the time limit, or use the strategy auto",
			kind(path), limit)
	}
	return nil, fmt.Errorf("%s: %w", kind(path), err)
}

var errOutOfTime = errors.New("out of time")

// run returns the solution file's text.
func run(ctx context.Context, path, dir string, limit time.Duration) (string, error) {
	seconds := strconv.FormatFloat(limit.Seconds(), 'f', -1, 64)
	var args []string
	switch kind(path) {
	case "clp":
		args = []string{modelFile, "-seconds", seconds, "-either", "-solution", solutionFile}
	case "cbc":
		args = []string{modelFile, "-timeMode", "elapsed", "-seconds", seconds, "-increment",
			"1e-7", "-solve", "-solution", solutionFile}
	case "highs":
		args = []string{"--model_file", modelFile, "--options_file", optionsFile,
			"--time_limit", seconds, "--solution_file", solutionFile}
		if err := os.WriteFile(filepath.Join(dir, optionsFile), []byte("mip_rel_gap = 0\n"), 0o600); err != nil {
			return "", err
		}
	}
	// The programs look at the clock only between steps, some of which are long.
	bounded, cancel := context.WithTimeout(ctx, limit+limit/2+10*time.Second)
	defer cancel()
	cmd := exec.CommandContext(bounded, path, args...)
	cmd.Dir, cmd.WaitDelay = dir, time.Second
	output, failure := cmd.CombinedOutput()
	switch {
	case ctx.Err() != nil:
		return "", ctx.Err()
	case bounded.Err() != nil:
		return "", errOutOfTime
	}
	// HiGHS exits with 1 after a time limit; a crash may leave half a solution.
	text, err := os.ReadFile(filepath.Join(dir, solutionFile))
	if err != nil || failure != nil && (kind(path) != "highs" || cmd.ProcessState.ExitCode() != 1) {
		output = bytes.TrimSpace(output)
		return "", fmt.Errorf("it wrote no solution (%w); its output ends with %q",
			cmp.Or(failure, err), output[max(0, len(output)-300):])
	}
	return string(text), nil
}

// WriteFile writes a model as MPS if the path ends in .mps, and otherwise as LP.
func WriteFile(path string, m *solver.Model) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	write := WriteLP
	if strings.EqualFold(filepath.Ext(path), ".mps") {
		write = WriteMPS
	}
	return errors.Join(write(f, m), f.Close())
}

// normalized names variables by their index, and brings every row and the
// objective to the range for which solvers' tolerances are made: sizes in bytes
// are far outside it. Powers of two lose no digit.
func normalized(m *solver.Model) *solver.Model {
	scale := func(largest float64) float64 {
		if largest == 0 || largest >= 1 && largest <= 1<<16 {
			return 1
		}
		_, exponent := math.Frexp(largest)
		return math.Ldexp(1, 16-exponent)
	}
	out := &solver.Model{Variables: slices.Clone(m.Variables), Constraints: slices.Clone(m.Constraints)}
	largest := 0.0
	for _, v := range m.Variables {
		largest = max(largest, math.Abs(v.Gain))
	}
	for i := range out.Variables {
		out.Variables[i].Name = "v" + strconv.Itoa(i)
		out.Variables[i].Gain *= scale(largest)
	}
	for i := range out.Constraints {
		c, largest := &out.Constraints[i], 0.0
		for _, t := range c.Terms {
			largest = max(largest, math.Abs(t.Factor))
		}
		if by := scale(largest); by != 1 {
			c.Terms, c.Limit = slices.Clone(c.Terms), c.Limit*by
			for t := range c.Terms {
				c.Terms[t].Factor *= by
			}
		}
	}
	return out
}
