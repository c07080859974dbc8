package solver

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"time"
)

// execPrefix starts the name of a strategy that is a program. The program reads a
// [ProblemFile] on its standard input, and writes a [PlanFile] to its standard output.
const execPrefix = "exec:"

const (
	// maxPlanBytes stops a program that prints without end.
	maxPlanBytes = 1 << 30
	// pipeDelay is how long a program's children may keep its output open after it has ended.
	pipeDelay = 2 * time.Second
)

// Program returns the command line of a strategy named exec:PROGRAM, and "" for any other.
func (s Strategy) Program() string {
	program, isProgram := strings.CutPrefix(string(s), execPrefix)
	if !isProgram {
		return ""
	}
	return program
}

// findProgram splits a command line at spaces, unless all of it names a program. No shell reads it.
func findProgram(line string) ([]string, error) {
	_, err := exec.LookPath(line)
	if err == nil {
		return []string{line}, nil
	}
	words := strings.Fields(line)
	if len(words) == 0 {
		return nil, errors.New("name a program, as in exec:./strategy.py")
	}
	_, err = exec.LookPath(words[0])
	if err == nil {
		return words, nil
	}
	if _, missing := os.Stat(words[0]); missing == nil {
		return nil, fmt.Errorf("%q is a file but no command; make it executable and write its path, as in "+
			"exec:./strategy.py, or name its interpreter, as in 'exec:python3 strategy.py'", words[0])
	}
	return nil, fmt.Errorf("there is no program %q; give its path, as in exec:./strategy.py", words[0])
}

// programInput adds what a program would otherwise have to work out, or could not know.
type programInput struct {
	*ProblemFile
	// DelayMS and Hops are those of the paths between the nodes that reach each other.
	DelayMS map[string]map[string]float64 `json:"delay_ms"`
	Hops    map[string]map[string]int     `json:"hops"`
	// NearestEgress is by node.
	NearestEgress map[string]string `json:"nearest_egress"`
	Seed          uint64            `json:"seed"`
}

func newProgramInput(p *Problem, options Options) programInput {
	in := programInput{
		ProblemFile: newProblemFile(p, func(int) bool { return true }), Seed: options.Seed,
		DelayMS: map[string]map[string]float64{}, Hops: map[string]map[string]int{},
		NearestEgress: map[string]string{},
	}
	for i, egress := range p.Network.Egresses() {
		from := in.Nodes[i].Name
		in.NearestEgress[from] = in.Nodes[egress].Name
		in.DelayMS[from], in.Hops[from] = map[string]float64{}, map[string]int{}
		for j, to := range in.Nodes {
			if p.Network.reaches(i, j) {
				in.DelayMS[from][to.Name], in.Hops[from][to.Name] = p.Network.Delay(i, j), p.Network.Hops(i, j)
			}
		}
	}
	return in
}

// commandPlanner is the [Planner] of a command line.
type commandPlanner string

func (line commandPlanner) Plan(ctx context.Context, p *Problem, options Options) (*Plan, error) {
	problem, err := json.Marshal(newProgramInput(p, options))
	if err != nil {
		return nil, err
	}
	output, err := line.run(ctx, problem)
	if err != nil {
		return nil, err
	}
	// Whatever else it says of its plan, such as a score or a bound, is not taken on trust.
	var file PlanFile
	err = json.Unmarshal(output, &file)
	if err != nil {
		return nil, fmt.Errorf("its output, which starts with %.60q, is no plan: %w; "+
			"print only the plan's JSON, and anything else to standard error", output, err)
	}
	if file.Placement == nil {
		return nil, errors.New(`its output has no placement; write it like {"placement": {"CONTENT": ["NODE"]}}`)
	}
	return file.Plan(p)
}

// run passes the program's standard error on, so that its author sees it.
func (line commandPlanner) run(ctx context.Context, input []byte) ([]byte, error) {
	words, err := findProgram(string(line))
	if err != nil {
		return nil, err
	}
	var output boundedBuffer
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = bytes.NewReader(input), &output, os.Stderr, pipeDelay
	err = cmd.Run()
	switch {
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case output.full:
		return nil, fmt.Errorf("it printed more than %d bytes", maxPlanBytes)
	case err != nil && !errors.Is(err, exec.ErrWaitDelay):
		return nil, fmt.Errorf("it failed: %w", err)
	}
	return output.data, nil
}

type boundedBuffer struct {
	data []byte
	full bool
}

func (b *boundedBuffer) Write(p []byte) (int, error) {
	b.full = len(b.data)+len(p) > maxPlanBytes
	if b.full {
		return 0, io.ErrShortWrite
	}
	b.data = append(b.data, p...)
	return len(p), nil
}
