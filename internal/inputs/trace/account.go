package trace

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"huecache/internal/inputs/input"
	"huecache/internal/inputs/logformat"
	"huecache/internal/layout"
	"huecache/internal/units"
)

// maxWarnedFiles keeps a directory of damaged files from filling the screen.
const maxWarnedFiles = 5

type fileAccount struct {
	name string
	logformat.Account
}

func (a fileAccount) skipped() (lines int64) {
	for _, s := range a.Skipped {
		lines += s.Lines
	}
	return lines
}

// failure fails a file of which nothing was understood. An empty file is a quiet
// node's log.
func (a fileAccount) failure() error {
	if a.Lines == 0 || a.skipped() < a.Lines {
		return nil
	}
	s := a.Skipped[0]
	return input.Errorf(a.name, s.First, "no line is understood, such as %s: %w; %s",
		s.Text, s.Reason, logformat.Remedy)
}

func (a fileAccount) skippedWarning() string {
	s := a.Skipped[0]
	text := fmt.Sprintf("skipped %s; the first is line %d, %v: %s",
		input.Count(a.skipped(), "line"), s.First, s.Reason, s.Text)
	for _, s := range a.Skipped[1:] {
		text += fmt.Sprintf("\n%s from line %d on: %v", input.Count(s.Lines, "line"), s.First, s.Reason)
	}
	if a.skipped() > max(3, a.Lines/10) {
		text += "\nif the format was mistaken, " + logformat.Remedy
	}
	return input.Errorf(a.name, 0, "%s", text).Error()
}

// account says in a few lines how the files were understood, however many they are.
func (r *reader) account() string {
	type kind struct {
		fileAccount
		files int
	}
	var kinds []kind
	var all logformat.Account
	for _, a := range r.files {
		all.NotGET, all.NotOK, all.Timed = all.NotGET+a.NotGET, all.NotOK+a.NotOK, all.Timed || a.Timed
		i := slices.IndexFunc(kinds, func(k kind) bool { return k.Format == a.Format && k.Fields == a.Fields })
		if i >= 0 {
			kinds[i].files, kinds[i].Lines = kinds[i].files+1, kinds[i].Lines+a.Lines
		} else if a.Lines > 0 {
			kinds = append(kinds, kind{a, 1})
		}
	}
	var lines []string
	for _, k := range kinds {
		name := input.Printable(k.name)
		if k.files > 1 {
			name += fmt.Sprintf(" and %d more", k.files-1)
		}
		lines = append(lines, fmt.Sprintf("%s: %s in %s", name, input.Count(k.Lines, "line"), k.Format),
			"fields: "+k.Fields)
		if !k.Statused {
			lines[len(lines)-1] += "; no status, so every line counts"
		}
	}
	lines = append(lines, fmt.Sprintf("%s for %s, %s sent, %s", input.Count(r.Requests, "request"),
		input.Count(r.URLs, "object"), humanSize(r.Sent), r.describePeriod(all.Timed)))
	if left := all.NotGET + all.NotOK; left > 0 {
		lines = append(lines, fmt.Sprintf(
			"left out %s: %s not a GET, %s not answered with 200 or 206; %s, %.1f%% of the bytes",
			input.Count(left, "request"), input.Thousands(all.NotGET), input.Thousands(all.NotOK),
			humanSize(r.LeftOut.Bytes), 100*r.LeftOut.Share))
	}
	if r.partial > 0 {
		lines = append(lines, fmt.Sprintf("%s with the status 206 counted as parts of their objects, "+
			"which caches fetch in chunks of %s", input.Count(r.partial, "response"), units.Bytes(layout.ChunkSize)))
	}
	return strings.Join(append(lines, r.placer.account(r.Requests)), "\n")
}

func humanSize(bytes float64) string { return units.Bytes(min(bytes, 1<<62)).Human() }

func (r *reader) describePeriod(timed bool) string {
	switch {
	case !timed:
		return "without times"
	case r.Start.Year() < 1990 || r.opts.Format.TimeUnit > 1: // the log has an epoch of its own
		return "over " + units.Duration(r.Span)
	}
	return fmt.Sprintf("from %s to %s UTC (%s)",
		r.Start.Format(time.DateTime), r.Start.Add(r.Span).Format(time.DateTime), units.Duration(r.Span))
}

func (r *reader) warnings(outliers int) (list []string) {
	damaged := 0
	var assumptions []string
	for _, a := range r.files {
		if len(a.Skipped) > 0 {
			damaged++
			if damaged <= maxWarnedFiles {
				list = append(list, a.skippedWarning())
			}
		}
		if a.Assumption != "" && !slices.Contains(assumptions, a.Assumption) {
			assumptions = append(assumptions, a.Assumption)
			list = append(list, input.Errorf(a.name, 0, "%s", a.Assumption).Error())
		}
	}
	warnIf := func(condition bool, format string, args ...any) {
		if condition {
			list = append(list, fmt.Sprintf(format, args...))
		}
	}
	warnIf(damaged > maxWarnedFiles, "skipped lines in %s too", input.Count(damaged-maxWarnedFiles, "other file"))
	warnIf(r.placer.unlisted > 0, "%s is not in the client table; placed %s of such clients by hash",
		r.placer.firstUnlisted, input.Count(r.placer.unlisted, "request"))
	warnIf(outliers > 0, "moved %s with a time far from all others to the nearer end of the period; "+
		"--trust-times leaves them", input.Count(outliers, "request"))
	warnIf(r.Sent == 0, "the log has no sizes, so every object counts as 1 byte; if it has, name their field with "+
		"--log-columns size=NAME")
	// A spreadsheet counts days, which were 36,526 in the year 2000.
	likeDays := r.Start.Unix() > 36_526 && r.Start.Unix() < 2*36_526 && r.Span < 400*time.Second
	warnIf(likeDays && r.opts.Format.TimeUnit == 0,
		"took the times for seconds; if they are a spreadsheet's days, pass --time-unit d")
	warnIf(r.guessed > 0,
		"the log gives no range for %s with the status 206, so each client is taken to read an object "+
			"from its start; log $http_range, or name its field with --log-format or --log-columns range=NAME",
		input.Count(r.guessed, "response"))
	warnIf(r.catalogue.assumedBytes > r.Sent/10,
		"the log gives no size for objects that are read in ranges, so each is taken to fill its last chunk, "+
			"which adds %s; log $sent_http_content_range", humanSize(r.catalogue.assumedBytes))
	warnIf(r.catalogue.cutQueries > 0, "the query is cut off in %s, so their objects are told apart by size alone; "+
		"set strip_query_terms off in Squid, or pass --store-ignore-query if queries do not matter",
		input.Count(r.catalogue.cutQueries, "request"))
	same := r.catalogue.sameButForQuery()
	warnIf(r.catalogue.cutQueries == 0 && same >= 100 && int64(same) > r.Requests/4,
		"%s differ from another only in the query; if that holds a token and not the content's name, "+
			"pass --store-ignore-query", input.Count(same, "object"))
	return list
}
