package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/inputs/rules"
)

// rulesReport is the result of checking a rules file.
type rulesReport struct {
	Rules    int      `json:"rules"`
	Digest   string   `json:"digest"`
	Warnings []string `json:"warnings,omitempty"`
	Discards []string `json:"discards,omitempty"`
}

func rulesCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rules FILE",
		Short: "Check a rules file, and say what it would discard",
		Long: `Check a rules file before the caches get it, and name each rule that an earlier one hides.
With --replaces, also name the stored objects that the change would discard, and fail if
there are any.

A file can include these presets: ` + strings.Join(rules.Presets(), ", ") + ".",
		Example: "  huecache rules new.yaml --replaces /etc/huecache/rules.yaml",
		Args:    cobra.ExactArgs(1),
	}
	replaces := cmd.Flags().String("replaces", "", "the rules `file` that is in force")
	cmd.RunE = func(_ *cobra.Command, args []string) error { return checkRules(e, args[0], *replaces) }
	return cmd
}

func checkRules(e *env, path, replaces string) error {
	set, err := rules.Load(path)
	if err != nil {
		return err
	}
	report := rulesReport{Rules: set.Len(), Digest: set.Digest(), Warnings: set.Warnings()}
	if replaces != "" {
		old, err := rules.Load(replaces)
		if err != nil {
			return err
		}
		report.Discards = rules.Losses(old, set, nil)
	}
	err = e.print(report, func(w io.Writer) {
		fmt.Fprintf(w, "Rules\t%d\nDigest\t%s\n", report.Rules, report.Digest)
		for _, warning := range report.Warnings {
			fmt.Fprintf(w, "Warning\t%s\n", warning)
		}
		for _, loss := range report.Discards {
			fmt.Fprintf(w, "Discards\t%s\n", loss)
		}
	})
	if err == nil && report.Discards != nil {
		return errors.New("the change discards stored objects")
	}
	return err
}
