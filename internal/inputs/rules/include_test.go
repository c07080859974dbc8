package rules

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	presets "huecache/examples/rules"
)

// withLists returns the path of a rules file that has stand-ins for the cache-domains lists beside it.
func withLists(t *testing.T, text string) string {
	dir := filepath.Join(t.TempDir(), "cache-domains")
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	var services []string
	for name, hosts := range map[string]string{
		"steam": "steam.test", "blizzard": "blizzard.test", "epicgames": "epic.test",
		"wsus": "*.windowsupdate.com\n*.dl.delivery.mp.microsoft.com",
	} {
		write(t, filepath.Join(dir, name+".txt"), hosts)
		services = append(services, fmt.Sprintf(`{"name": %q, "domain_files": ["%[1]s.txt"]}`, name))
	}
	write(t, filepath.Join(dir, "cache_domains.json"), `{"cache_domains": [`+strings.Join(services, ",")+"]}")
	return write(t, filepath.Join(dir, "..", "r.yaml"), text)
}

func TestPresetsWorkTogetherInAnyOrder(t *testing.T) {
	const pool, file = "/pool/main/h/hello/", "/filestreamingservice/files/01234567-89ab-cdef-0123-456789abcdef"
	hash := strings.Repeat("a", 40)
	wanted := map[string]string{
		"http://a.windowsupdate.com/x_" + hash + ".cab":                 "windows-files",
		"http://2.dl.delivery.mp.microsoft.com" + file:                  "windows-delivery",
		"http://steam.test/depot/1/chunk/" + hash:                       "steam-chunks",
		"http://epic.test/other":                                        "games-other",
		"http://m.debian.org/debian" + pool + "hello_1_all.deb":         "debian-files",
		"http://m.debian.org/debian" + pool + "hello_1.orig.tar.xz":     "debian-files",
		"http://m.debian.org/debian" + pool:                             "apt-other",
		"http://m.debian.org/debian" + pool + "index.html":              "apt-other",
		"http://m.debian.org/debian/dists/s/main/by-hash/SHA256/":       "apt-other",
		"http://m.debian.org/debian-security/dists/s/InRelease":         "apt-indexes",
		"http://m.ubuntu.com/ubuntu-ports" + pool + "hello_1_arm64.deb": "ubuntu-ports-files",
		"http://m.proxmox.com/debian/pve/dists/s/c/binary-amd64/a.deb":  "proxmox-files",
	}
	names, random, digests := Presets(), rand.New(rand.NewPCG(1, 1)), map[string]bool{}
	for range 4 {
		random.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
		copied := head
		for _, name := range names {
			text, _ := presets.Files.ReadFile(name + ".yaml")
			_, rules, _ := strings.Cut(string(text), "\nrules:\n")
			copied += rules
		}
		for _, text := range []string{"version: 1\ninclude: [" + strings.Join(names, ", ") + "]", copied} {
			s, err := Load(withLists(t, text))
			if err != nil || s.Warnings() != nil {
				t.Fatalf("%v: %v, %v", names, err, s.Warnings())
			}
			if text != copied {
				digests[s.Digest()] = true
				if losses := Losses(s, s, []string{"http://m.debian.org"}); losses != nil {
					t.Errorf("the same rules lose %v", losses)
				}
			}
			s, err = unpack(s.Packed())
			if err != nil {
				t.Fatal(err)
			}
			for url, want := range wanted {
				if _, rule := s.Key(url); rule == nil || rule.Name != want {
					t.Errorf("%v: %s has the rule %+v, want %s", names, url, rule, want)
				}
			}
		}
	}
	if len(digests) != 1 {
		t.Errorf("the order of the names has changed the rules: %v", digests)
	}
}

func TestOwnRulesComeBeforeThoseOfAPreset(t *testing.T) {
	s := mustLoad(t, `- {name: own, origins: ["http://m.debian.org"], path: /dists/, lifetime: 1h}`+"\ninclude: [apt]")
	if _, rule := s.Key("http://m.debian.org/debian/dists/s/Release"); rule.Name != "own" || s.Warnings() != nil {
		t.Errorf("rule = %s, warnings = %v", rule.Name, s.Warnings())
	}
}

func TestHiddenRulesAreWarnedOf(t *testing.T) {
	const all, wild = `origins: ["http://a.b.test"]`, `origins: ["http://*.b.test"]`
	const lists = `lists: [cache-domains/wsus.txt]`
	for _, c := range [][3]string{
		{all, all, "never applies, for first"},
		{wild, `origins: ["http://*.a.b.test/pub"], path: x`, "never applies, for first"},
		{all + ", path: x", all + ", path: x", "never applies"},
		{all + ", path: '.*'", all, "never applies"},
		{all + ", path: '^/a/.*$'", all + `, path: '^/a/b/\d+'`, "never applies"},
		{all + ", path: /pool/", all + `, path: '^/debian/pool/.+'`, "never applies"},
		{all, `origins: ["http://a.b.test", "http://c.test"], lifetime: 1h`, "never applies to http://a.b.test,"},
		{lists, `origins: ["http://*.delivery.mp.microsoft.com"], lifetime: 1h`, "never applies to http://*.dl."},
		{wild + ", tunnel: true", `origins: ["https://a.b.test"], tunnel: true`, "never applies"},

		{all, wild + ", lifetime: 1h", ""},
		{all + ", path: x", all, ""},
		{all + ", path: '^/a/$'", all + ", path: ^/a/b", ""},
		{all + ", path: ^/a/", all + ", path: /a/b", ""},
		{all + ", fallback: true", all + ", path: x", ""},
		{all + ", tunnel: true", all, ""},
		{`origins: ["http://a.b.test/pub"]`, `origins: ["http://a.b.test/public"]`, ""},
		{`origins: ["https://a.b.test"]`, all, ""},
		{`origins: ["http://*.amazonaws.com"]`, `origins: ["http://x.s3.amazonaws.com"]`, ""},
	} {
		s, err := Load(withLists(t, head+"- {name: first, "+c[0]+"}\n- {name: second, "+c[1]+"}"))
		got := strings.Join(s.Warnings(), "\n")
		named := strings.Contains(got, ":4: the rule second "+c[2])
		if err != nil || (got == "") != (c[2] == "") || got != "" && !named {
			t.Errorf("%q: %v, %q", c, err, got)
		}
	}
}
