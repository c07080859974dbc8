package main

import (
	"context"
	"fmt"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by `make dist`.
var version string

// section is a heading of --help. The headings are those of the manual.
type section struct {
	title    string
	commands []func(*env) *cobra.Command
}

func sections() []section {
	group := func(title string, commands ...func(*env) *cobra.Command) section { return section{title, commands} }
	return []section{
		group("Start", demoCommand, bundleCommand, installCommand, doctorCommand, certsCommand),
		group("Operate", controllerCommand, switchCommand, cacheCommand, agentCommand, dnsCommand, exchangeCommand,
			statusCommand, explainCommand, rulesCommand, purgeCommand, routesCommand),
		group("Plan", simulateCommand, planCommand, siteCommand, topologyCommand),
		group("Experiment", tableCommand, traceCommand, captureCommand),
		group("Reference", nameCommand),
		group("Background", benchCommand, reproduceCommand),
	}
}

func run(ctx context.Context, e *env, args []string) error {
	root := newRoot(e)
	root.SetArgs(args)
	return root.ExecuteContext(ctx)
}

func newRoot(e *env) *cobra.Command {
	root := &cobra.Command{
		Use:           "huecache",
		Short:         "Cooperative caching for ISP networks, steered by XDP or P4",
		Example:       "  sudo huecache demo",
		Version:       buildVersion(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetIn(e.stdin)
	root.SetOut(e.stdout)
	root.SetErr(e.stderr)
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see '%s --help'", err, cmd.CommandPath())
	})
	root.PersistentFlags().BoolVar(&e.json, "json", false, "print one JSON object; daemons log in JSON")
	for _, s := range sections() {
		root.AddGroup(&cobra.Group{ID: s.title, Title: s.title + ":"})
		for _, command := range s.commands {
			cmd := command(e)
			if cmd == nil {
				continue // it needs Linux
			}
			cmd.GroupID = s.title
			root.AddCommand(cmd)
		}
	}
	root.SetHelpCommandGroupID("Reference")
	root.SetCompletionCommandGroupID("Reference")
	return root
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
