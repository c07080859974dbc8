package deploy

import (
	"bytes"
	"encoding/pem"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"huecache/controlplane"
	"huecache/internal/protocol/pki"
	"huecache/internal/testenv"
)

const threeHosts = `origins: [http://origin.example]
hosts: {capacity: 1GB}
nodes:
  - {name: tokyo, id: 1, host: {address: "2001:db8::1", controller: true}}
  - {name: osaka, id: 2, host: {address: "2001:db8::2"}}
  - {name: nagoya, id: 3, host: {address: "2001:db8::3"}}
`

const (
	kyoto      = `  - {name: kyoto, id: 4, host: {address: "2001:db8::4"}}` + "\n"
	withSwitch = "capacity: 1GB, interfaces: [eth0]"
	withBGP    = withSwitch + `, bgp: {as: 64512, neighbors: ["2001:db8::ff"]}`
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// replace changes the first occurrence of a text, which must have one.
func replace(text, old, replacement string) string {
	if !strings.Contains(text, old) {
		panic(fmt.Sprintf("%q is not in %q", old, text))
	}
	return strings.Replace(text, old, replacement, 1)
}

// workspace is an operator's directory.
type workspace struct {
	*testing.T
	dir     string
	options WriteOptions
}

func newWorkspace(t *testing.T) *workspace {
	dir := t.TempDir()
	options := WriteOptions{
		Bundles: filepath.Join(dir, "bundles"), Certs: filepath.Join(dir, "certs"), Life: 9000 * time.Hour,
	}
	return &workspace{t, dir, options}
}

func (w *workspace) save(name, text string) string {
	path := filepath.Join(w.dir, name)
	check(w.T, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (w *workspace) try(description string) (*Report, error) {
	network, err := Read(w.save("network.yaml", description), func(string, []string) error { return nil })
	if err != nil {
		return nil, err
	}
	return network.Write(w.options)
}

// write returns the changes as "HOST STATE FILE...", leaving out the bundles that are unchanged.
// It checks that those, and only those, have the same bytes as before.
func (w *workspace) write(description string) (changes []string, notes string) {
	w.Helper()
	before := w.archives()
	report, err := w.try(description)
	check(w.T, err)
	after := w.archives()
	for _, change := range report.Bundles {
		if same := before[change.File] == after[change.File]; same != (change.State == Unchanged) {
			w.Errorf("%s is reported as %s, and its bytes are the same: %t", change.File, change.State, same)
		}
		if change.State != Unchanged {
			changes = append(changes, strings.Join(append([]string{change.Host, change.State}, change.Files...), " "))
		}
	}
	return changes, strings.Join(report.Notes, "\n")
}

func (w *workspace) archives() map[string]string {
	paths, _ := filepath.Glob(filepath.Join(w.options.Bundles, "*"))
	contents := map[string]string{}
	for _, path := range paths {
		content, err := os.ReadFile(path)
		check(w.T, err)
		contents[path] = string(content)
	}
	return contents
}

func (w *workspace) bundle(host string) files {
	w.Helper()
	b, err := Unpack(strings.NewReader(w.archives()[filepath.Join(w.options.Bundles, bundleName(host))]))
	check(w.T, err)
	return b.files
}

// unpacked writes a host's files into a new directory.
func (w *workspace) unpacked(host string) string {
	dir := w.TempDir()
	check(w.T, os.Mkdir(filepath.Join(dir, controllerDir), 0o700))
	for name, content := range w.bundle(host) {
		check(w.T, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	return dir
}

// controller returns the configuration as the controller on a host reads it.
func (w *workspace) controller(host string) controlplane.Config {
	w.Helper()
	config, err := controlplane.LoadConfig(filepath.Join(w.unpacked(host), controllerConfig))
	check(w.T, err)
	return config
}

func TestAChangeRewritesOnlyWhatItMust(t *testing.T) {
	switched, routed := replace(threeHosts, "capacity: 1GB", withSwitch), replace(threeHosts, "capacity: 1GB", withBGP)
	const newConfig = "tokyo changed controller.yaml"
	for _, c := range []struct {
		name, before, after string
		want                []string
		note                string
	}{
		{"nothing", routed, routed, nil, ""},
		{"comments and layout", threeHosts, "# ours\n" + replace(threeHosts, "[http://origin.example]",
			"\n  - http://origin.example # the site"), nil, ""},
		{"an empty item", threeHosts, replace(threeHosts, "nodes:\n", "nodes:\n  -\n"), nil, ""},
		{"an origin", threeHosts, replace(threeHosts, "example]", "example, a.example=http://b.example]"),
			[]string{newConfig}, ""},
		{"a setting that needs a restart", threeHosts, threeHosts + "page: {listen: \"127.0.0.1:9580\"}\n",
			[]string{"tokyo changed controller.env controller.yaml"}, ""},
		{"one cache's size", threeHosts, replace(threeHosts, `::2"`, `::2", capacity: 2GB`),
			[]string{"osaka changed cache.env"}, ""},
		{"a new node", threeHosts, threeHosts + kyoto, []string{newConfig, "kyoto new"}, ""},
		{"a new node in the middle", threeHosts, replace(threeHosts, "  - {name: osaka", kyoto+"  - {name: osaka"),
			[]string{newConfig, "kyoto new"}, ""},
		{"a new node with static routes", switched, switched + kyoto, []string{
			newConfig + " routes.json", "osaka changed routes.json", "nagoya changed routes.json", "kyoto new"}, ""},
		{"a new node without a switch among switches", switched,
			switched + replace(kyoto, `::4"`, `::4", interfaces: []`), []string{newConfig, "kyoto new"}, ""},
		{"a new node with BGP", routed, routed + kyoto, []string{newConfig, "kyoto new"}, ""},
		{"a removed node", threeHosts + kyoto, threeHosts, []string{newConfig, "kyoto removed"}, "certs --revoke"},
		{"a first switch", threeHosts, replace(threeHosts, `::2"`, `::2", interfaces: [eth0]`),
			[]string{newConfig, "osaka changed bundle.json routes.json switch.env switch.pem"}, ""},
		{"an ID", threeHosts, replace(threeHosts, "id: 2", "id: 7"),
			[]string{newConfig, "osaka changed bundle.json"}, `"osaka" has changed from 2 to 7`},
		{"interception", switched, switched + "intercept: {clients: [192.0.2.0/24], servers: [198.51.100.0/24]}\n",
			[]string{"tokyo changed cache-service.conf cache.env controller.yaml",
				"osaka changed cache-service.conf cache.env", "nagoya changed cache-service.conf cache.env"}, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWorkspace(t)
			w.write(c.before)
			got, notes := w.write(c.after)
			if !slices.Equal(got, c.want) || !strings.Contains(notes, c.note) {
				t.Errorf("the changes are %q, with the notes %q; want %q and %q", got, notes, c.want, c.note)
			}
			w.controller("tokyo")
		})
	}
}

func TestLostBundlesComeBackTheSame(t *testing.T) {
	w := newWorkspace(t)
	description := replace(threeHosts, "capacity: 1GB", withBGP)
	w.write(description)
	before := w.archives()
	check(t, os.RemoveAll(w.options.Bundles))
	w.write(description)
	if diff := cmp.Diff(before, w.archives()); diff != "" {
		t.Error(diff)
	}
}

func TestACertificateIsReplacedOnlyIfItCannotStay(t *testing.T) {
	osaka := pki.Identity{Role: pki.Cache, Name: "osaka"}
	for reason, spoil := range map[string]func(*pki.Authority) error{
		"was valid only until": func(a *pki.Authority) error {
			_, err := a.Issue(osaka, time.Minute)
			return err
		},
		"was damaged": func(a *pki.Authority) error { return os.Truncate(a.Path(osaka), 100) },
		"had another name": func(a *pki.Authority) error {
			other, _ := a.Issue(pki.Identity{Role: pki.Cache, Name: "other"}, 9000*time.Hour)
			return os.Rename(other, a.Path(osaka))
		},
		"was from another authority": func(a *pki.Authority) error {
			other, _ := pki.OpenAuthority(t.TempDir())
			path, _ := other.Issue(osaka, 9000*time.Hour)
			return os.Rename(path, a.Path(osaka))
		},
		"was revoked": func(a *pki.Authority) error { return a.Revoke(osaka) },
	} {
		w := newWorkspace(t)
		w.write(threeHosts)
		authority, err := pki.LoadAuthority(w.options.Certs)
		check(t, err)
		check(t, spoil(authority))
		want := []string{"osaka changed cache.pem"}
		if reason == "was revoked" {
			want = append([]string{"tokyo changed revoked.pem"}, want...)
		}
		if got, notes := w.write(threeHosts); !slices.Equal(got, want) || !strings.Contains(notes, reason) {
			t.Errorf("%s: the changes are %q, with the notes %q", reason, got, notes)
		}
		if got, _ := w.write(threeHosts); got != nil {
			t.Errorf("%s: a second run changes %q", reason, got)
		}
	}
}

func TestAnotherAuthorityIsRefused(t *testing.T) {
	w := newWorkspace(t)
	w.write(threeHosts)
	w.options.Certs = filepath.Join(w.dir, "elsewhere")
	_, err := w.try(threeHosts)
	_, absent := os.Stat(w.options.Certs)
	if absent == nil || !strings.Contains(fmt.Sprint(err), "name it with --certs") {
		t.Errorf("without the authority: %v, and the directory: %v", err, absent)
	}
	_, err = pki.OpenAuthority(w.options.Certs)
	check(t, err)
	if _, err := w.try(threeHosts); !strings.Contains(fmt.Sprint(err), "does not hold the authority") {
		t.Errorf("with another authority: %v", err)
	}
}

func TestEachKeyIsOnlyWhereItIsNeeded(t *testing.T) {
	w := newWorkspace(t)
	w.write(replace(threeHosts, "capacity: 1GB", withSwitch) + "keys: {secret: sesame}\n")
	holders := map[string][]string{}
	check(t, filepath.WalkDir(w.dir, func(path string, entry fs.DirEntry, err error) error {
		check(t, err)
		info, err := entry.Info()
		check(t, err)
		if path != w.dir && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has the mode %v", path, info.Mode())
		}
		if filepath.Ext(path) != ".pem" {
			return nil
		}
		content, err := os.ReadFile(path)
		key, _ := pem.Decode(content[bytes.Index(content, []byte("-----BEGIN PRIVATE")):])
		for archive, text := range w.archives() {
			if strings.Contains(text, string(pem.EncodeToMemory(key))) {
				holders[filepath.Base(archive)] = append(holders[filepath.Base(archive)], entry.Name())
			}
		}
		return err
	}))
	if diff := cmp.Diff(map[string][]string{
		"tokyo.tar":  {"cache-tokyo.pem", "controller-main.pem", "switch-tokyo.pem"},
		"osaka.tar":  {"cache-osaka.pem", "switch-osaka.pem"},
		"nagoya.tar": {"cache-nagoya.pem", "switch-nagoya.pem"},
	}, holders); diff != "" {
		t.Error(diff)
	}
	for name, content := range w.bundle("tokyo") {
		to, _ := destinationOf(name)
		secret := bytes.Contains(content, []byte("PRIVATE KEY")) || bytes.Contains(content, []byte("sesame"))
		if secret && to.mode&0o077 != 0 {
			t.Errorf("%s is installed with the mode %v", name, to.mode)
		}
	}
	_, err := w.try(threeHosts + "etcd: {ca: &a certs/authority.pem, cert: *a, key: *a}\n")
	if !strings.Contains(fmt.Sprint(err), "network.yaml:7: etcd.ca:") {
		t.Errorf("a setting that names the authority's file: %v", err)
	}
}

func TestNamesStayText(t *testing.T) {
	for _, name := range []string{
		"New York", "../../x", "-v", ".x", `a"; }; $(id) %n \ '`, "東京", "007", "null", "a: b #c",
	} {
		w := newWorkspace(t)
		w.write(replace(replace(threeHosts, "tokyo", fmt.Sprintf("%q", name)), "capacity: 1GB", withBGP))
		if got := w.controller(name).Nodes[0].Name; got != name {
			t.Errorf("the controller knows %q as %q", name, got)
		}
		id, err := pki.Config{Cert: filepath.Join(w.unpacked(name), cacheCert)}.Identity()
		if err != nil || id.Name != name {
			t.Errorf("the certificate of %q stands for %q: %v", name, id, err)
		}
		if file := bundleName(name); strings.ContainsAny(file[:1], ".-") || strings.ContainsAny(file, `/\ $"'`) {
			t.Errorf("the bundle of %q is %q", name, file)
		}
		// No file that a shell, systemd or BIRD reads depends on the name.
		plain := newWorkspace(t)
		plain.write(replace(threeHosts, "capacity: 1GB", withBGP))
		want := []string{manifestFile, cacheCert, controllerCert, controllerConfig, switchCert}
		if got := differences(plain.bundle("tokyo"), w.bundle(name)); !slices.Equal(got, want) {
			t.Errorf("the name %q changes %q", name, got)
		}
	}
}

func TestTheControllerGetsTheDescriptionsOwnSettings(t *testing.T) {
	w := newWorkspace(t)
	const topology = "source,target,delay_ms\nTokyo,Osaka,4\n"
	w.save("map.csv", topology)
	w.save("my rules.yaml", "version: 1\nrules: []\n")
	w.write(`topology: map.csv
rules: my rules.yaml
state: here.db
peer_tls: required
keys: {secret: 007e1}
page: {listen: ":9580"}
hosts: {interfaces: [eth0]}
nodes:
  - &common
    name: tokyo
    id: 1
    egress: true
    capacity: 5GB
    host: {address: 192.0.2.1, ipv6: "2001:db8::1", controller: true}
  - <<: *common
    name: osaka
    id: 2
    switch: {device_id: 9}
    host: {address: "2001:db8::2"}
`)
	c := w.controller("Tokyo") // the certificates must have the map's spelling
	osaka := c.Nodes[1]
	got := fmt.Sprintln(c.Listen, c.State, c.PeerTLS, c.Keys.Secret, c.Insecure, c.Page.Insecure, len(c.Links),
		osaka.Egress, osaka.Switch.Address, osaka.Switch.DeviceID, osaka.PeerAddress)
	want := ":9560 /var/lib/huecache/state.db required 007e1 false false 0 true [2001:db8::2]:9559 9 2001:db8::2\n"
	if got != want {
		t.Errorf("got  %swant %s", got, want)
	}
	if copied := string(w.bundle("Tokyo")[controllerDir+"topology"]); copied != topology {
		t.Errorf("the map is %q", copied)
	}
	files := w.bundle("Osaka")
	if !bytes.Contains(files[cacheEnv], []byte("--capacity 5GB")) ||
		!bytes.Contains(files[switchEnv], []byte("-id 9")) {
		t.Errorf("%s%s", files[cacheEnv], files[switchEnv])
	}
}

func TestWhatEachKindOfHostRuns(t *testing.T) {
	w := newWorkspace(t)
	_, notes := w.write(`listen: 192.0.2.9:7000
hosts: {capacity: 1GB}
nodes:
  - {name: plain, id: 1, host: {address: 192.0.2.1}}
  - {name: steering, id: 2, no_cache: true, host: {address: "2001:db8::2", interfaces: [eth0, eth1]}}
  - name: behind
    id: 3
    switch: {address: 192.0.2.33}
    host: {address: "2001:db8::3", cache_options: [--interface, eth0]}
`)
	for host, want := range map[string]string{
		"controller": "bundle.json controller.env controller.pem controller.yaml",
		"plain":      "bundle.json cache.env cache.pem",
		"steering":   "bundle.json routes.json switch.env switch.pem",
		"behind":     "bundle.json cache-service.conf cache.env cache.pem",
	} {
		if got := strings.Join(w.bundle(host).names(), " "); got != want {
			t.Errorf("%s has %s; want %s", host, got, want)
		}
	}
	if env := w.bundle("plain")[cacheEnv]; !bytes.Contains(env, []byte("--controller 192.0.2.9:7000")) {
		t.Errorf("%s", env)
	}
	steering := w.bundle("steering")
	if bytes.Contains(steering[switchEnv], []byte("--local-cache")) ||
		bytes.Contains(steering[routesConfig], []byte("readyz")) {
		t.Errorf("a switch without a cache has %s%s", steering[switchEnv], steering[routesConfig])
	}
	if _, err := os.Stat(filepath.Join(w.options.Certs, "switch-behind.pem")); err != nil ||
		!strings.Contains(notes, `The switch of "behind" is in no bundle`) {
		t.Errorf("%v, with the notes %q", err, notes)
	}
}

func TestAMistakeIsNamedWithItsLineAndNothingIsWritten(t *testing.T) {
	const osaka = `address: "2001:db8::2"`
	for _, c := range []struct{ old, replacement, want string }{
		{osaka, "", ":5: nodes[1].host.address: give the host's IP address"},
		{osaka, "address: osaka.example", ":5: "},
		{osaka, "address: 192.0.2.2/24", ":5: "},
		{osaka, "address: 127.0.0.1", ":5: nodes[1].host.address: other hosts cannot reach"},
		{osaka, `address: "2001:db8::2%a;b"`, ":5: nodes[1].host.address: other hosts cannot reach"},
		{osaka, `address: "2001:db8::1"`, `:5: nodes[1].host.address: "tokyo" has this address too`},
		{osaka, `address: "fd68:7565:cac4::2"`, ":5: nodes[1].host: the site prefix"},
		{osaka, `addr: "2001:db8::2"`, ":5: there is no setting 'addr'"},
		{osaka, "address: 192.0.2.2, interfaces: [eth0]", ":5: nodes[1].host.ipv6: a node with a switch needs"},
		{osaka, osaka + ", ipv6: 192.0.2.2", ":5: nodes[1].host.ipv6: give a global"},
		{osaka, osaka + ", interfaces: eth0", ":5: the value `eth0` does not fit; give a list"},
		{osaka, osaka + `, interfaces: ["eth0,eth1"]`, ":5: nodes[1].host.interfaces[0]: "},
		{osaka, osaka + ", controller: true", ":5: nodes[1].host.controller: \"tokyo\" runs one too"},
		{osaka, osaka + `, cache_options: ["--parent", "a\nb"]`, ":5: nodes[1].host.cache_options[1]: "},
		{osaka, osaka + ", cache_options: [--capacity=2GB]", ":5: nodes[1].host.cache_options[0]: the bundle sets"},
		{osaka, osaka + `, bgp: {as: 1, neighbors: ["2001:db8::9"]}`, ":5: nodes[1].host: bgp and switch_options"},
		{"name: osaka", "name: tokyo", `:5: nodes[1].name: "tokyo" is listed twice`},
		{"name: osaka", "name: Tokyo", `:5: nodes[1].name: "tokyo" differs only in case`},
		{"name: osaka, ", "", ":5: nodes[1].name: give the node a name"},
		{"name: osaka", "name: " + strings.Repeat("é", 40), ":5: nodes[1].name: this is too long"},
		{"id: 2, ", "", ":5: nodes[1].id: give a number"},
		{"id: 2", "id: 1", `:5: nodes[1].id: "tokyo" has id 1 too`},
		{", controller: true", "", ":3: nodes: no host runs the controller"},
		{"capacity: 1GB", "", ":4: nodes[0].host.capacity: give the cache's disk space"},
		{"capacity: 1GB", "address: 192.0.2.1", ":2: hosts.address: hosts cannot share this"},
		{"capacity: 1GB", withSwitch + ", bgp: {as: 1}", ":4: nodes[0].host.bgp.neighbors: list the routers"},
		{"capacity: 1GB", withSwitch + `, bgp: {neighbors: ["2001:db8::9"]}`, ":4: nodes[0].host.bgp.as: give"},
		{"capacity: 1GB", withSwitch + `, bgp: {as: 1, neighbors: ["fe80::1%eth0"]}`, ":2: hosts.bgp.neighbors[0]: "},
		{"nodes:", "listen: 127.0.0.1:9560\nnodes:", ":3: listen: the caches must reach the controller"},
		{"nodes:", "listen: 192.0.2.9:9560\nnodes:", `:3: listen: "tokyo" runs a controller at`},
		{"nodes:", "rules: absent.yaml\nnodes:", ":3: rules: "},
		{threeHosts, "", "nodes: list at least one node"},
	} {
		w := newWorkspace(t)
		_, err := w.try(replace(threeHosts, c.old, c.replacement))
		if !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("with %s: got %v; want %q", c.replacement, err, c.want)
		}
		if entries, _ := os.ReadDir(w.dir); len(entries) != 1 {
			t.Errorf("with %s: the directory holds %v", c.replacement, entries)
		}
	}
}

func TestUnpackRefusesWhatIsNoWholeBundle(t *testing.T) {
	w := newWorkspace(t)
	w.write(threeHosts)
	contents := w.bundle("tokyo")
	whole := pack(contents)
	const block = 512
	for length := 0; length < len(whole)-3*block; length += block / 2 {
		if _, err := Unpack(bytes.NewReader(whole[:length])); err == nil {
			t.Errorf("the first %d of %d bytes pass as a bundle", length, len(whole))
		}
	}
	for _, name := range []string{"../passwd", "controller.d/../../passwd", "/etc/passwd", "installed.json"} {
		extra := files{manifestFile: contents[manifestFile], name: []byte("x")}
		if _, err := Unpack(bytes.NewReader(pack(extra))); !strings.Contains(fmt.Sprint(err), "knows no file") {
			t.Errorf("with a file %s: %v", name, err)
		}
	}
	newer := files{manifestFile: []byte(`{"format": 2}`)}
	if _, err := Unpack(bytes.NewReader(pack(newer))); !strings.Contains(fmt.Sprint(err), "upgrade the package") {
		t.Errorf("with a newer format: %v", err)
	}
}

func TestOtherFilesAmongTheBundlesStay(t *testing.T) {
	w := newWorkspace(t)
	w.write(threeHosts)
	copied := w.save("bundles/osaka.old.tar", string(pack(w.bundle("osaka"))))
	if got, _ := w.write(threeHosts); got != nil || w.archives()[copied] == "" {
		t.Errorf("a copy of a bundle leads to %q", got)
	}
	foreign := w.save("bundles/osaka.tar", "something else")
	if _, err := w.try(threeHosts); err == nil || w.archives()[foreign] != "something else" {
		t.Errorf("a file that is no bundle was replaced: %v", err)
	}
}

func TestEveryHostSettingIsDocumented(t *testing.T) {
	page, err := os.ReadFile(testenv.Repo("docs", "reference", "bundles.md"))
	check(t, err)
	for prefix, settings := range map[string]any{"": controlplane.Host{}, "bgp.": controlplane.BGP{}} {
		for field := range reflect.TypeOf(settings).Fields() {
			name := prefix + field.Tag.Get("yaml")
			if name != "bgp" && !bytes.Contains(page, []byte("| `"+name+"` |")) {
				t.Errorf("%s is missing", name)
			}
		}
	}
}
