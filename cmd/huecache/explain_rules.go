package main

import (
	"cmp"
	"fmt"
	"io"
	"net/url"
	"strings"

	"huecache/internal/address"
	"huecache/internal/cache/target"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/rules"
	"huecache/internal/protocol/nodeinfo"
)

// explainByRules tells what a rules file makes of a URL, and so checks the file.
func explainByRules(e *env, path, asked string) error {
	set, err := rules.Load(path)
	if err != nil {
		return err
	}
	for _, warning := range set.Warnings() {
		e.warn(warning)
	}
	canonical, err := address.Canonical(asked)
	if err != nil || canonical[0] == '/' {
		return fmt.Errorf("%.100q is no URL; give the origin's, such as https://origin.example/a.mp4", asked)
	}
	key, rule := set.Key(canonical)
	if u, err := url.Parse(canonical); err == nil && rule == nil && u.Scheme == "https" {
		rule, _ = set.Tunnel(u.Hostname(), cmp.Or(u.Port(), "443"))
	}
	x := nodeinfo.Treatment{StoredAs: key, Why: []string{"A cache serves it only for an --origin, or if intercepted."}}
	if rule != nil {
		x.Rule, x.Why = rule.Name, rule.Describe()
	} else if open := set.FindForAnyHost(target.At(canonical).URI); open.Rule != nil {
		x.Rule = open.Name
		x.Why = []string{"The rule does not list this host. A client gets what a listed host has supplied, " +
			"or else this host's response, which is not stored."}
	}
	return e.print(x, func(w io.Writer) {
		fmt.Fprintf(w, "Rule\t%s\nStored as\t%s\n\n%s\n",
			cmp.Or(x.Rule, "none"), input.Printable(key), strings.Join(x.Why, "\n"))
	})
}
