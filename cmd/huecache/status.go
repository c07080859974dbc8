package main

import (
	"errors"

	"github.com/spf13/cobra"

	"huecache/internal/control/status"
	"huecache/internal/protocol/nodeapi"
)

func operatorFlags(cmd *cobra.Command) *nodeapi.Operator {
	o := new(nodeapi.Operator)
	cmd.Flags().StringSliceVar(&o.Controllers, "controller", []string{"127.0.0.1:" + nodeapi.DefaultPort},
		"the controller's `address`; name each of several")
	o.Security.AddFlags(cmd.Flags())
	return o
}

func statusCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Show the network's health, what it saves, its largest hosts, and what is not cached",
		Example: "  huecache status\n  huecache status --controller control.example --cert certs/admin-main.pem --json",
		Args:    cobra.NoArgs,
	}
	operator := operatorFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var s status.Status
		if err := operator.Status(cmd.Context(), &s); err != nil {
			return err
		}
		return e.print(s, s.WriteText)
	}
	return cmd
}

func explainCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "explain URL --from NODE",
		Short: "Show which cache a node's switch chooses for a URL, and why",
		Long: `Show a URL's key and content address, the stage of the node's switch that matches,
the cache that it chooses, and why. The controller reads this from the live switch.

Give the URL as the origin knows it. The answer is for a new connection; an open
one stays where it is pinned.

The node adds which of its rules applies, and why the last response was or was not
stored. With --rules, only that file is read: it is checked, and applied to the URL.

With --fetch, the node then requests the URL as a client would, for 20 seconds at most,
and shows where the time went. It may store the response.`,
		Example: "  huecache explain https://origin.example/videos/1/intro.mp4 --from osaka --fetch",
		Args:    cobra.ExactArgs(1),
	}
	operator := operatorFlags(cmd)
	from := cmd.Flags().String("from", "", "the `node` at which the request enters")
	rulesFile := cmd.Flags().String("rules", "", "ask no controller, and apply this rules `file`")
	fetch := cmd.Flags().Bool("fetch", false, "have that node request the URL, and show where the time went")
	cmd.MarkFlagsMutuallyExclusive("from", "rules")
	cmd.MarkFlagsMutuallyExclusive("fetch", "rules")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *rulesFile != "" {
			return explainByRules(e, *rulesFile, args[0])
		}
		if *from == "" {
			return errors.New("name the node at which the request enters with --from")
		}
		explain := operator.Explain
		if *fetch {
			explain = operator.ExplainAndFetch
		}
		var x status.Explanation
		if err := explain(cmd.Context(), args[0], *from, &x); err != nil {
			return err
		}
		if *fetch && x.Fetched == nil {
			e.warn("the controller is of an older release, which cannot have a node fetch")
		}
		return e.print(x, x.WriteText)
	}
	return cmd
}
