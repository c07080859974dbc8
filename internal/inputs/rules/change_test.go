package rules

import (
	"bytes"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const atA = `origins: ["http://a.test"]`

func TestLosses(t *testing.T) {
	rule := func(name, settings string) string { return "- {name: " + name + ", " + settings + "}\n" }
	const atB = `origins: ["http://b.test"]`
	a, rest := rule("a", atA+", path: x, lifetime: 1h"), rule("rest", atA+", ignore_etag: true")
	for _, c := range [][3]string{
		{a, rule("a", atA+", path: x, force_lifetime: 2h"), ""},
		{a, rule("renamed", atA+", path: x, lifetime: 2h"), ""},
		{a, rule("a", `origins: ["http://a.test", "http://b.test"], lifetime: 1h`), ""},
		{a, rule("b", atB+", immutable: true") + a, ""},
		{a, a + rest, ""},
		{a + rest, a + rest, ""},
		{a, rule("a", atA+", path: x, lifetime: 1h, ignore_query: [q]"), "the rule a stores differently"},
		{a, rule("a", atA+", path: x"), "the rule a stores differently"},
		{a, rule("a", atA+", path: xy, lifetime: 1h"), "the rule a has another path"},
		{a, rule("b", atA+", path: y, immutable: true") + a, "b now takes URLs of a"},
		{a + rest, rest + a, "rest now takes URLs of a"},
		{a + rest, rule("a", atA+", path: x|y, lifetime: 1h") + rest, "a now takes URLs of rest"},
		{a, rule("b", atB), "the rule a is gone"},
		{a, a + rule("b", `origins: ["http://default.test"], ignore_etag: true`), "b is new for http://default"},
	} {
		got := strings.Join(Losses(mustLoad(t, c[0]), mustLoad(t, c[1]), []string{"http://default.test"}), "\n")
		if (got == "") != (c[2] == "") || !strings.Contains(got, c[2]) {
			t.Errorf("%s: got %q, want %q", c[1], got, c[2])
		}
	}
}

func TestAStoreKeepsItsMarksAcrossLifetimesAndRestarts(t *testing.T) {
	var log bytes.Buffer
	store := Store{
		File: filepath.Join(t.TempDir(), "rules"), Logger: slog.New(slog.NewTextHandler(&log, nil)), Now: time.Now,
		Bases: func() []string { return nil },
	}
	start := func(rules string) []*Rule {
		t.Helper()
		var f Source
		f.Remember(store)
		if _, err := f.Give(mustLoad(t, rules).Packed(), nil); err != nil {
			t.Fatal(err)
		}
		return f.Current().rules
	}
	const short = `- {name: short, ` + atA + `, path: s, lifetime: 1s}` + "\n"
	// A store of an earlier release has no file, and each rule's own mark.
	first := start(short + `- {name: long, ` + atA + `, lifetime: 1d}`)
	for _, r := range first {
		if r.StoreMark != r.Mark || !r.Retimed.IsZero() {
			t.Errorf("%s starts with %s, not %s", r.Name, r.StoreMark, r.Mark)
		}
	}
	for _, changed := range []string{"name: long, force_lifetime: 2d", "name: renamed, force_lifetime: 2d"} {
		r := start(short + `- {` + changed + `, ` + atA + `}`)[1]
		if r.StoreMark != first[1].Mark || r.Mark == r.StoreMark || r.Retimed.IsZero() {
			t.Errorf("%s: %+v", changed, r)
		}
	}
	if log.Len() > 0 {
		t.Errorf("a change that keeps all has logged %s", &log)
	}
	if r := start(`- {name: renamed, ` + atA + `, lifetime: 1d, immutable: true}`)[0]; r.StoreMark != r.Mark {
		t.Error("a rule with other settings has taken an old mark")
	}
	if !strings.Contains(log.String(), "discard stored objects") {
		t.Errorf("the log has %q", &log)
	}
	write(t, store.File, "{damaged")
	if r := start(short)[0]; r.StoreMark != r.Mark || !strings.Contains(log.String(), "earlier rules are unknown") {
		t.Errorf("after damage: %+v, %s", r, &log)
	}
}
