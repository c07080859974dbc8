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
	const old = `- {name: a, ` + atA + `, path: x, lifetime: 1h}`
	for after, want := range map[string]string{
		`- {name: a, ` + atA + `, path: x, force_lifetime: 2h}`:                         "",
		`- {name: renamed, ` + atA + `, path: x, lifetime: 2h}`:                         "",
		`- {name: a, origins: ["http://a.test", "http://b.test"], lifetime: 1h}`:        "",
		`- {name: b, origins: ["http://b.test"], immutable: true}` + "\n" + old:         "",
		old + "\n" + `- {name: b, ` + atA + `, immutable: true}`:                        "",
		`- {name: a, ` + atA + `, path: x, lifetime: 1h, ignore_query: [q]}`:            "the rule a stores differently",
		`- {name: a, ` + atA + `, path: x}`:                                             "the rule a stores differently",
		`- {name: b, ` + atA + `, path: y, immutable: true}` + "\n" + old:               "b now comes before a",
		`- {name: b, origins: ["http://b.test"]}`:                                       "the rule a is gone",
		old + "\n" + `- {name: b, origins: ["http://default.test"], ignore_etag: true}`: "b is new for http://default",
	} {
		got := strings.Join(Losses(mustLoad(t, old), mustLoad(t, after), []string{"http://default.test"}), "\n")
		if (got == "") != (want == "") || !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", after, got, want)
		}
	}
}

func TestAStoreKeepsItsMarksAcrossLifetimesAndRestarts(t *testing.T) {
	var log bytes.Buffer
	store := Store{
		File: filepath.Join(t.TempDir(), "rules"), Logger: slog.New(slog.NewTextHandler(&log, nil)), Now: time.Now,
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
