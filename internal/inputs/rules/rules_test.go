package rules

import (
	"bytes"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const head = "version: 1\nrules:\n"

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func mustLoad(t *testing.T, rules string) *Set {
	t.Helper()
	s, err := Load(write(t, filepath.Join(t.TempDir(), "rules.yaml"), head+rules))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestKeys(t *testing.T) {
	s := mustLoad(t, `
- {name: pool, origins: ["http://*.m.test/debian", "http://o.test:81/pub/d/"], path: /pool/,
   store_as: "http://d.test/d"}
- {name: keep, origins: ["https://v.test"], path: ^/k, keep_query: [v, "id*"]}
- {name: none, origins: ["https://v.test"], path: ^/n, keep_query: []}
- {name: drop, origins: ["https://v.test", "http://a.m.test"], ignore_query: [token, "utm_*"]}
- {name: cloud, origins: ["http://*.amazonaws.com", "http://*.b.s3.amazonaws.com"]}
- {name: all, origins: ["http://l.test"], ignore_query: ["*", _HLS_part]}
- {name: tls, origins: ["https://t.test"], tunnel: true}`)
	for asked, want := range map[string]string{
		"http://a.m.test/debian/pool/x?CMCD=br%3D1":  "pool http://d.test/d/pool/x",
		"http://b.c.m.test/debian/pool/x":            "pool http://d.test/d/pool/x",
		"http://o.test:81/pub/d/pool/x?a":            "pool http://d.test/d/pool/x?a",
		"http://a.m.test/debian2/pool/x":             "drop http://a.m.test/debian2/pool/x",
		"https://v.test/k?t=1&V=2&%76=3&id2=4":       "keep https://v.test/k?V=2&%76=3&id2=4",
		"https://v.test/k?t=1;v=2":                   "keep https://v.test/k?t=1;v=2",
		"https://v.test/n?a=1&b":                     "none https://v.test/n",
		"https://v.test/x?utm_a=1&q=1&token=2&CMCD=": "drop https://v.test/x?q=1",
		"https://v.test/x?token=1;q=2":               "drop https://v.test/x?token=1;q=2",
		"http://x.test/x?a=1&CMCD=b&cmcd=c":          " http://x.test/x?a=1&cmcd=c",
		"https://v.test/n?t&_HLS_skip=YES":           "none https://v.test/n?_HLS_skip=YES",
		"http://l.test/?t&_HLS_msn=1&_HLS_part=2":    "all http://l.test/?_HLS_msn=1",
		"http://a.amazonaws.com/":                    "cloud http://a.amazonaws.com/",
		"http://a.b.s3.amazonaws.com/":               "cloud http://a.b.s3.amazonaws.com/",

		"http://anybody.s3.amazonaws.com/": "",

		"http://m.test/debian/pool/x": "", "http://evilm.test/debian/pool/x": "", "https://b.m.test/debian/pool/x": "",
		"http://b.m.test:22/debian/pool/x": "", "http://b.m.test/debian/pool/..%2F..%2Fx": "", "https://t.test/": "",
		"http://*.m.test/debian/pool/x": "", "http://b.m.test/debian/dists/x": "", "/debian/pool/x": "",
	} {
		key, rule := s.Key(asked)
		if rule == nil {
			rule = &Rule{}
		}
		if want == "" {
			want = " " + asked
		}
		if got := rule.Name + " " + key; got != want {
			t.Errorf("%s: got %q, want %q", asked, got, want)
		}
	}
	if start, _ := s.KeyPrefix("http://o.test:81/pub/d/"); start != "http://d.test/d/" {
		t.Errorf("the prefix of a mirror is %q", start)
	}
}

func TestOnlyListedServersAreFollowedOrTunnelledTo(t *testing.T) {
	s := mustLoad(t, `
- {name: a, origins: ["http://a.test"], follow: ["https://*.b.test/blobs"], lifetime: 1d}
- {name: t, origins: ["http://*.t.test", "https://u.test:8443"], tunnel: true}`)
	for text, want := range map[string]bool{
		"https://x.B.test/blobs/1?s": true, "https://x.b.test/1": false, "http://x.b.test/blobs/1": false,
		"https://u@x.b.test/blobs/1": false, "https://x.b.test/blobs/../1": false, "https://xb.test/blobs/1": false,
	} {
		if u, _ := url.Parse(text); s.rules[0].Follows(u) != want {
			t.Errorf("following %s is not %t", text, want)
		}
	}
	for asked, want := range map[[2]string]string{
		{"X.t.test", "443"}: "x.t.test:443", {"u.test", ""}: "u.test:8443", {"x.t.test", "80"}: "",
		{"u.test", "443"}: "", {"a.test", "443"}: "", {"", ""}: "", {"e/.t.test", "443"}: "",
	} {
		if _, got := s.Tunnel(asked[0], asked[1]); got != want {
			t.Errorf("the tunnel for %q goes to %q, want %q", asked, got, want)
		}
	}
}

func TestMarksFollowWhatIsStoredAndNothingElse(t *testing.T) {
	mark := func(settings string) string {
		return mustLoad(t, `- {name: a, origins: ["http://a.test"], `+settings+"}").rules[0].Mark
	}
	seen := map[string]string{}
	for _, settings := range []string{
		"path: a", "keep_query: []", "keep_query: [a]", "ignore_query: [a]", "lifetime: 1s", "lifetime: 2s",
		"force_lifetime: 1s", "immutable: true", "ignore_etag: true", `store_as: "http://b.test"`,
		"lifetime: 1s, share: [private]", "lifetime: 1s, share: [authorized]",
		`lifetime: 1s, follow: ["http://b.test"]`, "check_digest: true", "ignore_vary: [a]", "remove_fields: [a]",
	} {
		if other, taken := seen[mark(settings)]; taken {
			t.Errorf("%q and %q have one mark", settings, other)
		}
		seen[mark(settings)] = settings
	}
	// Stores hold this value: with another, a release would lose what they have.
	got := mark(`ignore_query: [b, a], lifetime: 24h, failover: ["http://b.test"], path: x`)
	if got != mark("ignore_query: [a, b], lifetime: 1d") || got != "9dc8b0be203429e6" || seen[""] != "path: a" {
		t.Errorf("mark = %s", got)
	}
}

func TestMistakesAreRefusedWithTheirLines(t *testing.T) {
	rule := head + "  - name: a\n    origins: [http://a.test]\n"
	origin := head + "  - name: a\n    origins:\n      - http://a.test\n      - "
	for text, want := range map[string]string{
		"": ":1: the file is empty", "rules: []": ":1: this release", "\nversion: 2": ":2: this release",
		"[]": ":1: give a version", head + "  -\n": ":3:", head + "  - name: a\n": ":3: say where",
		rule + "    lifetme: 1s":                       `:5: there is no setting "lifetme"`,
		rule + "    follow: http://b.test":             ":5: give a list",
		rule + "    path: a: b":                        ":5: mapping values",
		rule + "\tpath: a":                             ":5: a tab",
		rule + "    lists: [" + os.DevNull + "]":       ":5: " + os.DevNull + " is empty",
		rule + "  oops: 1\n  - name: b":                ":5: did not find",
		rule + "    path: \"a\n    lifetime: 1s":       ":5: found unexpected end",
		rule + "    follow: [a\n    path: b\n":         ":5: did not find",
		rule + "    path: *nothing\n":                  ":5: unknown anchor",
		rule + "    path: a\xff\n":                     ":5: invalid leading UTF-8",
		rule + "    path: (":                           ":5: error parsing regexp",
		rule + "    lifetime: 60":                      `:5: "60" is no lifetime`,
		rule + "    share: [private]":                  ":5: say for how long",
		rule + "    share: [all]":                      ":5: a rule can share",
		rule + "    store_as: http://*.a.test":         ":5: name one host",
		rule + "    proxy: socks5://u:secret@p.test:1": ":5: write the proxy",
		rule + "    lists: [absent.txt]":               ":5: ",
		rule + "    path: #^/public/":                  ":5: path has no value",
		rule + "    tunnel: true\n    lifetime: 1s":    ":5: a tunnel",
		rule + "  - name: a":                           ":5: give the rule a name",
		rule + "include: [apt, yum]":                   `:5: there is no preset "yum"; choose from apt`,
		rule + "include: [games]":                      ":5: preset games: ",
		rule + "    ignore_vary: [cookie]":             ":5: this gives one client's",
		rule + "    ignore_vary: [Authorization]":      ":5: this gives one client's",
		rule + "    ignore_vary: ['*']":                `:5: "*" is no field's name`,
		rule + "    remove_fields: [cache-control]":    ":5: a cache needs",
		rule + "    any_host: true":                    ":5: say which requests",
		rule + "    registry: https://a.test":          ":5: ",
		origin + "http://b.test\n    registry: r.test": ":7: give a registry one origin",
		rule + "---\n" + rule:                          ":5: a second document",
		origin + "http://*":                            `:6: "http://*" is no origin`,
		origin + "b.test":                              ":6:",
		origin + "http://u:secret@b.test":              ":6:",
		origin + "http://*.com":                        ":6: anyone can",
		origin + "http://*.co.uk.":                     ":6: anyone can",
		origin + "http://*.cloudfront.net":             ":6: anyone can",
		origin + "http://*.0.0.1":                      ":6: anyone can",
	} {
		_, err := Load(write(t, filepath.Join(t.TempDir(), "r.yaml"), text))
		if err == nil || !strings.Contains(err.Error(), "r.yaml"+want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestListsAreReadAndFollowed(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "index.json"), `{"cache_domains": [
		{"name": "one", "domain_files": ["one.txt"]}, {"name": "two", "domain_files": ["two.txt"]}]}`)
	list := write(t, filepath.Join(dir, "one.txt"), "\uFEFF# a comment\r\n*.CDN.test\r\n\r\none.test # another\n")
	write(t, filepath.Join(dir, "two.txt"), "two.test")
	f, err := Open(write(t, filepath.Join(dir, "r.yaml"), head+`- {name: a, lists: ["index.json#one"]}`))
	if err != nil {
		t.Fatal(err)
	}
	expect := func(host string, want bool) {
		t.Helper()
		if got := f.Current().Find("http://"+host, "/").Rule != nil; got != want {
			t.Errorf("%s is listed: %t", host, got)
		}
	}
	settle := func() {
		for range 3 {
			_, _ = f.Poll()
		}
	}
	expect("a.cdn.test", true)
	expect("two.test", false)
	settle()
	write(t, list, "new.test\n*.com\n")
	settle()
	if f.Refused() == nil || !strings.Contains(f.Refused().Error(), "one.txt:2: anyone") {
		t.Errorf("refusal = %v", f.Refused())
	}
	expect("one.test", true)
	write(t, list, "new.test\n")
	if tried, _ := f.Poll(); tried {
		t.Error("a file was read that may be half written")
	}
	settle()
	if f.Refused() != nil {
		t.Error(f.Refused())
	}
	expect("new.test", true)
	expect("one.test", false)
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	wide := func(text string) string {
		encoded, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
		return encoded
	}
	for name, save := range map[string]func(string) string{
		"UTF-16":          wide,
		"CR":              strings.NewReplacer("\n", "\r").Replace,
		"no-break spaces": strings.NewReplacer(" ", "\u00a0").Replace,
	} {
		dir := t.TempDir()
		write(t, filepath.Join(dir, "l.txt"), save("# two hosts\n a.test\nb.test \n"))
		s, err := Load(write(t, filepath.Join(dir, "r.yaml"), save(head+"- name: a\n  lists: [l.txt]\n---\n")))
		if got := fmt.Sprint(s.Origins()); got != "[http://a.test http://b.test]" {
			t.Errorf("%s: %s, %v", name, got, err)
		}
	}
}

func TestPackedRulesMeanTheSame(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "l.txt"), "*.m.test\n")
	write(t, filepath.Join(dir, "none.txt"), "# nothing yet\n")
	s, err := Load(write(t, filepath.Join(dir, "r.yaml"), head+`
- {name: none, lists: [none.txt]}
- {name: a, lists: [l.txt], origins: ["http://[::1]:81/a%20b/"], keep_query: [], store_as: "http://s.test"}
- {name: t, lists: [l.txt], tunnel: true, proxy: "http://u:p@p.test:1"}`))
	if err != nil {
		t.Fatal(err)
	}
	var f Source
	if _, err := f.Give(s.Packed(), nil); err != nil || f.Current().Digest() != s.Digest() {
		t.Fatalf("%v, for %s", err, s.Packed())
	}
	later := bytes.Replace(s.Packed(), []byte(`"keep_query"`), []byte(`"only_if"`), 1)
	if _, err := f.Give(later, nil); err == nil || f.Refused() == nil {
		t.Error("a later release's setting was ignored")
	}
	for _, url := range []string{"http://x.m.test/x?q", "http://[::1]:81/a%20b/x"} {
		if key, _ := f.Current().Key(url); key != "http://s.test/x" {
			t.Errorf("%s has the key %s", url, key)
		}
	}
	if rule, _ := f.Current().Tunnel("x.m.test", ""); rule == nil || rule.Proxy.String() != "http://u:p@p.test:1" {
		t.Errorf("the tunnel's rule is %+v", rule)
	}
	if _, err := f.Give(nil, nil); err != nil || f.Current() != nil || f.Refused() != nil {
		t.Errorf("the rules were not withdrawn: %v", err)
	}
}
