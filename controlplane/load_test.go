package controlplane

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"huecache/internal/testenv"
)

const smallConfig = `links:
  - {a: east, b: west, delay_ms: 4}
nodes:
  - name: east
    id: 1
    switch: {address: "127.0.0.1:1"}
  - name: west
    id: 2
    switch: {address: "127.0.0.1:2"}
`

func loadText(t *testing.T, text string) (Config, error) {
	file := filepath.Join(t.TempDir(), "c.yaml")
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return LoadConfig(file)
}

func TestAMistakeIsNamedWithItsLine(t *testing.T) {
	t.Parallel()
	edit := func(old, with string) string { return strings.Replace(smallConfig, old, with, 1) }
	for text, want := range map[string]string{
		"":                                 "c.yaml: nodes: list at least one",
		edit("id: 2", "id: 1"):             `c.yaml:8: nodes[1].id: "east" has id 1 too`,
		edit("id: 2", "id: 70000"):         "c.yaml:8: the value `70000` does not fit",
		edit("    id: 2\n", ""):            "c.yaml:7: nodes[1].id: give a number",
		edit("id: 2", "idd: 2"):            "c.yaml:8: there is no setting 'idd'",
		edit("name: west", "name: wets"):   "c.yaml:7: nodes[1].name: it is on no link",
		edit("name: west", "name: east"):   "c.yaml:7: nodes[1].name: \"east\" is listed twice",
		edit("127.0.0.1:2", "127.0.0.1:1"): "c.yaml:9: nodes[1].switch: \"east\" has this switch too",
		edit("127.0.0.1:2",
			"192.0.2.1"): "c.yaml:9: nodes[1].switch: 192.0.2.1:9559 is not on loopback and needs mutual TLS",
		edit("delay_ms: 4", "delay_ms: .nan"): "c.yaml:2: links[0].delay_ms",
		edit("    id: 2", "\tid: 2"):          "c.yaml:",
		smallConfig + "    capacity: lots\n":  "c.yaml:10: ",
		smallConfig + "---\nmtu: 9000\n":      "c.yaml:10: a second document",
		smallConfig + "# caf\xe9\n":           "c.yaml:10: this is not UTF-8",
		smallConfig + "version: 2\n":          "c.yaml:10: version: this release reads version 1",
		smallConfig + "listen: :9560\n":       "c.yaml:10: listen: :9560 is not on loopback",
		smallConfig + "site: fd00::/64\n":     "c.yaml:10: site prefix",
		smallConfig + "nodes: []\n":           "c.yaml:10: mapping key \"nodes\" already defined",

		smallConfig + "period:\n  min: 60\n": "c.yaml:11: the value `60` does not fit; " +
			"give a time with its unit",
		smallConfig + "period: {min: 2h}\n": "c.yaml:10: period: ",
		smallConfig + "page: {listen: '[::]:80'}\n": "c.yaml:10: page.listen: " +
			"[::]:80 is not on loopback",
		smallConfig + "plan: {strategy: best}\n":                "c.yaml:10: plan.strategy: unknown strategy",
		smallConfig + "etcd: {endpoints: ['192.0.2.1:2379']}\n": "c.yaml:10: etcd: 192.0.2.1:2379 needs mutual TLS",
		smallConfig + "classes:\n- {class: 1, match: ['(']}\n":  "c.yaml:11: classes[0].match[0]: ",
		smallConfig + "classes:\n- {class: 1, dscp: 64}\n":      "c.yaml:11: classes[0].dscp: ",
		smallConfig + "intercept:\n  clients: [10.0.0.1]\n":     "c.yaml:11: ",
		smallConfig + "intercept: {clients: [10.0.0.0/8]}\n": "c.yaml:10: intercept: " +
			"a flow must match on both ends",
		smallConfig + "exchange: {address: 'localhost', name: a}\n": "c.yaml:10: exchange.cache: ",
	} {
		if _, err := loadText(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAFileSavedOnWindowsLoadsAndKeepsItsStateBesideIt(t *testing.T) {
	t.Parallel()
	c, err := loadText(t, "\uFEFF"+strings.ReplaceAll(smallConfig+"    capacity: 2 GiB\n", "\n", "\r\n"))
	if err != nil || c.Nodes[1].Capacity != 2<<30 || !filepath.IsAbs(c.State) || c.Period != DefaultConfig().Period {
		t.Errorf("%v: %+v", err, c)
	}
}

func TestEverySettingIsDocumented(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile(testenv.Repo("docs", "reference", "configuration.md"))
	if err != nil {
		t.Fatal(err)
	}
	var walk func(prefix string, kind reflect.Type)
	walk = func(prefix string, kind reflect.Type) {
		for field := range kind.Fields() {
			name, inner := field.Tag.Get("yaml"), field.Type
			if inner.Kind() == reflect.Slice {
				inner = inner.Elem()
			}
			// The keys of a Host have a page of their own.
			if inner.Kind() == reflect.Struct && inner.PkgPath() == kind.PkgPath() && inner != reflect.TypeFor[Host]() {
				walk(prefix+name+".", inner)
			} else if name != "-" && !strings.Contains(string(page), "`"+prefix+name+"`") {
				t.Errorf("%s%s is missing", prefix, name)
			}
		}
	}
	walk("", reflect.TypeFor[Config]())
}
