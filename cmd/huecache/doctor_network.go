//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"huecache/internal/control/status"
	"huecache/internal/inputs/input"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/pki"
	"huecache/internal/tools/doctor"
)

// checkNetwork asks the controller, and adds the operator's own certificate to those that it knows.
func checkNetwork(ctx context.Context, operator nodeapi.Operator) ([]doctor.Finding, error) {
	now := time.Now()
	certificates := status.Certificates(operator.Security.Expiries())
	if len(certificates.Before(now)) > 0 {
		return certificateFindings(certificates, now), nil // the controller would refuse the connection
	}
	var s status.Status
	if err := operator.Status(ctx, &s); err != nil {
		return nil, err
	}
	for _, c := range s.Certificates {
		if !slices.ContainsFunc(certificates, func(own pki.Expiry) bool { return own.Name == c.Name }) {
			certificates = append(certificates, c)
		}
	}
	return append(networkFindings(&s), certificateFindings(certificates, now)...), nil
}

// networkFindings judges a network by its controller's status.
func networkFindings(s *status.Status) (findings []doctor.Finding) {
	add := func(check, subject string, grade doctor.Status, detail, remedy string) {
		findings = append(findings, doctor.Finding{
			Check: check, Subject: input.Printable(subject), Status: grade,
			Detail: input.Printable(detail), Remedy: remedy,
		})
	}
	for _, n := range s.Nodes {
		grade, detail, remedy := judgeNode(s, n)
		add("node", n.Name, grade, detail, remedy)
		for _, problem := range n.EachProblem() {
			// The cache's own words end with the remedy, where it knows one.
			cause, remedy, _ := strings.Cut(problem, "; ")
			remedy = cmp.Or(input.Printable(remedy), "correct that on the cache's host")
			add("cache", n.Name, doctor.Fail, cause, remedy)
		}
	}
	working := 0
	for _, p := range s.Paths {
		if p.Problem == "" {
			working++
		} else {
			add("path", p.From+" to "+p.To, doctor.Fail, p.Problem, pathRemedy(p.Problem))
		}
	}
	if working == len(s.Paths) {
		add("paths", "", doctor.OK, fmt.Sprintf("all %d that are measured work", working), "")
	}
	switch s.PeerTLS {
	case "required":
		add("peer TLS", "", doctor.OK, "required", "")
	case "partial":
		add("peer TLS", "", doctor.Warn, "requests to content addresses are plain",
			"upgrade or replace the plain caches")
	case "":
		add("paths", "", doctor.Warn, "the controller is too old to know them", "upgrade it")
	default:
		add("peer TLS", "", doctor.Warn, "off",
			"give the controller and the caches certificates, and leave peer_tls at auto")
	}
	if s.Rules.Refused != "" {
		add("rules", "", doctor.Fail, s.Rules.Refused, "correct the file; the old rules stay until then")
	}
	if s.PlanError != "" {
		add("plan", "", doctor.Fail, s.PlanError, "see the controller's log, and loosen the limits under plan")
	}
	return findings
}

// certificateFindings has one for each certificate that is due for renewal, or else one for the next to expire.
func certificateFindings(certificates status.Certificates, now time.Time) (findings []doctor.Finding) {
	for _, c := range certificates {
		if c.Time.After(now.Add(status.RenewWithin)) {
			continue
		}
		f := doctor.Finding{
			Check: "certificate", Subject: input.Printable(c.Name), Status: doctor.Warn,
			Detail: status.DescribeExpiry(c.Time, now),
			Remedy: "renew it with 'huecache bundle FILE --renew' or 'huecache certs --renew', and install it",
		}
		if c.Time.Before(now) {
			f.Status = doctor.Fail
		}
		if c.Name == pki.AuthorityName {
			f.Remedy = "make a new authority in another directory, and give every program a certificate from it"
		}
		findings = append(findings, f)
	}
	if len(findings) > 0 || len(certificates) == 0 {
		return findings
	}
	first := certificates.First()
	return []doctor.Finding{{
		Check: "certificates", Status: doctor.OK,
		Detail: input.Printable(first.Name) + " " + status.DescribeExpiry(first.Time, now) + ", and no other before",
	}}
}

// judgeNode returns the most serious of a node's faults.
func judgeNode(s *status.Status, n status.Node) (grade doctor.Status, detail, remedy string) {
	settled := func(state string) bool {
		return state == status.Current || state == status.Updating || state == status.NoSwitch
	}
	switch {
	case !settled(n.Switch):
		return doctor.Fail, "its switch: " + n.Switch, "start the switch, and check its address in the configuration"
	case n.Reason == status.NoCache:
		return doctor.OK, "a switch without a cache", ""
	case n.State == "down":
		return doctor.Fail, n.Reason, "start its cache or read that log, and run doctor on its host"
	case !settled(n.Cache):
		return doctor.Fail, "its cache: " + n.Cache, "read the cache's log"
	case n.Unreachable != "":
		return doctor.Fail, "it cannot fetch from " + n.Unreachable, "check its host's routes, DNS and firewall"
	case n.Plain && s.PeerTLS == "required":
		return doctor.Fail, "its cache has no TLS", "upgrade it, or set peer_tls to auto"
	case n.Rules.Refused != "":
		return doctor.Fail, "it has refused its rules: " + n.Rules.Refused, "correct them; the old ones stay until then"
	case n.RulesDiffer:
		return doctor.Fail, "its rules differ from the network's", "name the file to the controller, and drop --rules"
	case n.PurgesBehind:
		return doctor.Warn, "it may have missed purges", "bring back the nodes that are down, or unlist them"
	case n.Stats.FailedDisks > 0:
		return doctor.Warn, fmt.Sprintf("it has lost %d of its disks", n.Stats.FailedDisks), "replace them"
	case n.State != "up":
		return doctor.Warn, n.Reason, "end the drain, or unlist it"
	case n.Plain:
		return doctor.OK, "up; a plain cache, which measures no path", ""
	}
	return doctor.OK, "up", ""
}

func pathRemedy(problem string) string {
	switch {
	case strings.Contains(problem, "your network"):
		return "add the first node's addresses to --allow-peer on the second"
	case strings.Contains(problem, "certificate"), strings.Contains(problem, "tls:"), strings.Contains(problem, "x509"):
		return "give both caches good certificates from the same authority"
	case strings.Contains(problem, "clocks"):
		return "synchronise the hosts' clocks"
	case strings.Contains(problem, "requests for content"):
		return "check that both switches run, and lower the controller's mtu to what the path carries"
	}
	return "check the routes to both pools, and that firewalls pass protocol 41; run doctor on both hosts"
}
