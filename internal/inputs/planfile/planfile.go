// Package planfile reads the output of `huecache plan --json` from a file, which may be
// compressed or in another encoding. The format itself is solver.PlanFile.
package planfile

import (
	"huecache/internal/inputs/input"
	"huecache/internal/units"
	"huecache/solver"
)

// MaxSize bounds a plan's text.
const MaxSize = 2 * units.GiB

// Load reads a plan. Errors name the file, and the line where they have one.
func Load(path string, options input.Options) (*solver.PlanFile, error) {
	f, err := input.Open(path, options)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := f.Text(MaxSize)
	if err != nil {
		return nil, err
	}
	return Parse(f.Name, text)
}

// Parse is Load for the text of a file that has been read.
func Parse(name string, text []byte) (*solver.PlanFile, error) {
	plan, err := solver.ReadPlanFile(text)
	if err != nil {
		return nil, input.Errorf(name, input.JSONLine(text, err), "%w", err)
	}
	return plan, nil
}
