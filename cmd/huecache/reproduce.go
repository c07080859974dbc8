package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/control/lp"
	"huecache/internal/measure/reproduce"
)

type reproduceFlags struct {
	inputFlags
	inputs  reproduce.Inputs
	files   map[string]*string // by paper
	charts  string
	csv     string
	testbed bool
}

// topologyFlags names the flag that gives each paper its network.
var topologyFlags = map[string]string{"color-tags": "ntt", "cphr": "att"}

func reproduceCommand(e *env) *cobra.Command {
	r := reproduceFlags{files: map[string]*string{}}
	cmd := &cobra.Command{
		Use:   "reproduce [PAPER...]",
		Short: "Rerun the papers' experiments, and print their figures beside ours",
		Long:  "Rerun the experiments of these papers, by default of all whose topology is given:\n",
		Example: `  huecache reproduce inter-isp
  huecache reproduce color-tags --topology ntt55.csv
  huecache reproduce --ntt ntt55.csv --att AttMpls.gml --charts out`,
		RunE: func(_ *cobra.Command, args []string) error { return r.run(e, args) },
	}
	r.addTopology(cmd)
	f := cmd.Flags()
	f.Lookup("topology").Usage = "network `file` of the one paper that is named"
	for _, p := range reproduce.Papers {
		cmd.Long += fmt.Sprintf("\n  %-11s %s", p.Name, p.Title)
		cmd.ValidArgs = append(cmd.ValidArgs, p.Name)
		if p.Needs != "" {
			r.files[p.Name] = f.String(topologyFlags[p.Name], "", fmt.Sprintf("`file` of %s, for %s", p.Needs, p.Name))
		}
	}
	f.IntVar(&r.inputs.Seeds, "seeds", 1,
		"generated instances behind each of sccn's points; two or more give error bars")
	f.BoolVar(&r.inputs.Quick, "quick", false, "shorten sweeps and shrink generated inputs")
	f.BoolVar(&r.testbed, "testbed", false, "also measure sccn's latencies on the XDP testbed (needs root on Linux)")
	f.StringVar(&r.charts, "charts", "", "write each chart as SVG into this `directory`")
	f.StringVar(&r.csv, "csv", "", "write every figure and every chart's points to a CSV `file`; - is standard output")
	return cmd
}

func (r *reproduceFlags) run(e *env, args []string) error {
	papers, err := r.choose(e, args)
	if err != nil {
		return err
	}
	var results []*reproduce.Result
	files := outputs{{r.csv, func(w io.Writer) error { return reproduce.WriteCSV(w, results) }}}
	if err := files.check(e, r.inputFiles()); err != nil {
		return err
	}
	inputs, err := r.load(e, papers)
	if err != nil {
		return err
	}
	meter := newMeter(e.stderr, "reproducing")
	for i, p := range papers {
		inputs[i].Progress = func(share float64) { meter.set((float64(i) + share) / float64(len(papers))) }
		var result *reproduce.Result
		result, err = p.Run(r.cmd.Context(), inputs[i])
		if err != nil {
			break
		}
		results = append(results, result)
	}
	meter.close()
	if results == nil {
		return err
	}
	// What is finished is kept when a later paper fails.
	err = errors.Join(err, r.writeCharts(results), files.write(e))
	if files.useStdout() {
		return err
	}
	return errors.Join(err, e.print(map[string]any{"papers": results}, func(w io.Writer) {
		for _, result := range results {
			result.Write(w)
		}
	}))
}

func (r *reproduceFlags) inputFiles() (paths []string) {
	for _, path := range r.files {
		paths = append(paths, *path)
	}
	return paths
}

func (r *reproduceFlags) choose(e *env, names []string) (papers []reproduce.Paper, _ error) {
	for i, name := range names {
		names[i] = strings.TrimSuffix(name, ".txt")
		if !slices.Contains(r.cmd.ValidArgs, names[i]) {
			return nil, fmt.Errorf("unknown paper %q; use one of %s", name, strings.Join(r.cmd.ValidArgs, ", "))
		}
	}
	if r.topology != "" {
		if len(names) != 1 {
			return nil, errors.New("--topology is for one paper; name it, or pass --ntt and --att")
		} else if file := r.files[names[0]]; file != nil {
			*file = r.topology
		} else {
			e.warn(names[0] + " has its own network; --topology is not used")
		}
	}
	for _, p := range reproduce.Papers {
		named := slices.Contains(names, p.Name)
		missing := p.Needs != "" && *r.files[p.Name] == ""
		remedy := fmt.Sprintf("%s needs %s; pass it with --%s FILE", p.Name, p.Needs, topologyFlags[p.Name])
		switch {
		case named && missing:
			return nil, errors.New(remedy)
		case len(names) == 0 && missing:
			e.warn("left out: " + remedy)
		case named || len(names) == 0:
			papers = append(papers, p)
		}
	}
	return papers, nil
}

func (r *reproduceFlags) load(e *env, papers []reproduce.Paper) (inputs []reproduce.Inputs, err error) {
	switch {
	case r.inputs.Seeds < 1 || r.inputs.Seeds > maxSeeds:
		return nil, fmt.Errorf("--seeds must be from 1 to %d", maxSeeds)
	case r.testbed && (testbedLatency == nil || os.Geteuid() != 0):
		return nil, errors.New("--testbed needs root on Linux; run it with sudo, or leave it out")
	case r.testbed:
		r.inputs.Latency = testbedLatency
	}
	if _, err := (lp.Solver{}).Find(true); err == nil {
		r.inputs.LP = lp.Solver{TimeLimit: 10 * lp.DefaultTimeLimit} // a busy machine must not lose a long run
	}
	for _, p := range papers {
		in := r.inputs
		if p.Needs != "" {
			r.topology = *r.files[p.Name]
			in.Topology, err = r.loadTopology(e)
			if err != nil {
				return nil, err
			}
		}
		inputs = append(inputs, in)
	}
	if r.charts != "" {
		err = os.MkdirAll(r.charts, 0o755)
	}
	return inputs, err
}

func (r *reproduceFlags) writeCharts(results []*reproduce.Result) error {
	if r.charts == "" {
		return nil
	}
	between := regexp.MustCompile(`[^a-z0-9]+`)
	for _, result := range results {
		for _, chart := range result.Charts {
			name := between.ReplaceAllString(strings.ToLower(result.Paper+" "+chart.Title), "-") + ".svg"
			if err := os.WriteFile(filepath.Join(r.charts, name), []byte(chart.SVG()), 0o644); err != nil {
				return err
			}
		}
	}
	return nil
}
