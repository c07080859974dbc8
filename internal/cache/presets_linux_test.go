package cache

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"huecache/internal/inputs/rules"
	"huecache/internal/testenv"
)

// preset returns an example with its hosts renamed, so that no client could reach a real one.
func preset(t *testing.T, name string, oldNew ...string) string {
	text, err := os.ReadFile(testenv.Repo("examples", "rules", name))
	check(t, err)
	renamed := regexp.MustCompile(`\.(org|com|io)\b`).ReplaceAllString(string(text), ".test")
	return strings.NewReplacer(oldNew...).Replace(renamed)
}

// command has none of the caller's settings, such as proxies. It ends with the test.
func command(t *testing.T, dir, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), 4*patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, testenv.Program(t, program), args...)
	cmd.Dir, cmd.Env = dir, []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "APT_CONFIG=" + dir + "/apt.conf"}
	return cmd
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Errorf("%v: %v\n%s%s", cmd.Args, err, out, &complaints)
	}
	return string(out)
}

// bodies counts the successful responses with a body that an origin sends, by path.
type bodies struct {
	mu   sync.Mutex
	sent map[string]int
}

type statusWriter struct {
	http.ResponseWriter
	seen func(int)
}

func (w statusWriter) WriteHeader(status int) { w.seen(status); w.ResponseWriter.WriteHeader(status) }

func (b *bodies) count(next http.Handler) http.HandlerFunc {
	b.sent = map[string]int{}
	return func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(statusWriter{w, func(status int) {
			b.mu.Lock()
			defer b.mu.Unlock()
			if r.Method == http.MethodGet && (status == http.StatusOK || status == http.StatusPartialContent) {
				b.sent[r.URL.Path]++
			}
		}}, r)
	}
}

func (b *bodies) drain() map[string]int {
	b.mu.Lock()
	defer b.mu.Unlock()
	sent := b.sent
	b.sent = map[string]int{}
	return sent
}

// publish writes a repository with one version of one package, and returns that file.
func publish(t *testing.T, root string, version int, byHash string) []byte {
	deb := content(byte(version), 2*chunkSize+version)
	name := fmt.Sprintf("pool/main/h/hello_%d~a+b_all.deb", version)
	index := fmt.Sprintf("Package: hello\nVersion: %d\nArchitecture: all\nFilename: %s\nSize: %d\nSHA256: %x\n",
		version, name, len(deb), sha256.Sum256(deb))
	sum, date := sha256.Sum256([]byte(index)), time.Now().Add(time.Duration(version-9)*time.Hour)
	for path, text := range map[string]string{
		name: string(deb), "dists/s/main/binary-all/Packages": index,
		fmt.Sprintf("dists/s/main/binary-all/by-hash/SHA256/%x", sum): index,
		"dists/s/Release": fmt.Sprintf("Suite: s\nDate: %s\nArchitectures: all\nComponents: main\n"+
			"Acquire-By-Hash: %s\nSHA256:\n %x %d main/binary-all/Packages\n",
			date.UTC().Format(time.RFC1123), byHash, sum, len(index)),
	} {
		check(t, os.Chtimes(writeFile(t, filepath.Join(root, "debian", path), text), date, date))
	}
	return deb
}

func TestAptPresetAcrossARepositoryUpdate(t *testing.T) {
	t.Parallel()
	for _, byHash := range []string{"yes", "no"} {
		t.Run("by-hash "+byHash, func(t *testing.T) {
			t.Parallel()
			root, origin := t.TempDir(), &bodies{}
			w := newRuledNetwork(t, Config{}, preset(t, "apt.yaml"), origin.count(http.FileServer(http.Dir(root))))
			w.name(w.origin.URL, "mirror.debian.test:80", "ftp.de.debian.test:80")
			client := func(n *testNode, mirror string) func([]byte) {
				dir := t.TempDir()
				writeFile(t, dir+"/apt.conf", fmt.Sprintf(`Dir "%s"; Dir::State::status "%[1]s/status";
					Acquire::http::Proxy "%s"; APT::Sandbox::User "root"; Acquire::Languages "none";`, dir, n.url))
				writeFile(t, dir+"/etc/apt/sources.list", "deb [trusted=yes] http://"+mirror+"/debian s main\n")
				for _, path := range []string{"status", "var/lib/apt/lists/partial/x", "var/cache/apt/x"} {
					writeFile(t, filepath.Join(dir, path), "")
				}
				return func(want []byte) {
					t.Helper()
					output(t, command(t, dir, "apt-get", "update", "--error-on=any"))
					output(t, command(t, dir, "apt-get", "download", "hello"))
					files, _ := filepath.Glob(dir + "/*.deb")
					if len(files) != 1 {
						t.Fatalf("apt has downloaded %v", files)
					}
					got, _ := os.ReadFile(files[0])
					equal(t, "the package is right", bytes.Equal(got, want), true)
					check(t, os.Remove(files[0]))
				}
			}
			first, second := client(w.nodes[1], "mirror.debian.test"), client(w.nodes[2], "mirror.debian.test")
			var deb []byte
			for version := 1; version <= 2; version++ {
				deb = publish(t, root, version, byHash)
				first(deb)
				equal(t, "files sent for the first client", len(origin.drain()), 3)
				second(deb)
				equal(t, "files sent for the second", fmt.Sprint(origin.drain()), "map[]")
			}
			if byHash == "yes" {
				client(w.nodes[2], "ftp.de.debian.test")(deb)
				equal(t, "files of another mirror", fmt.Sprint(origin.drain()), "map[/debian/dists/s/Release:1]")
			}
		})
	}
}

func TestAStockHostUpdatesThroughTheAptPreset(t *testing.T) {
	t.Parallel()
	root, origin, dir := t.TempDir(), &bodies{}, t.TempDir()
	publish(t, root, 1, "yes")
	for _, folder := range []string{"debian-security", "ubuntu", "ubuntu-ports", "debian/pve", "vendor"} {
		check(t, os.Symlink(root+"/debian", filepath.Join(root, folder)))
	}
	file := preset(t, "apt.yaml")
	w := newOpenNetwork(t, Config{PassUnlisted: true}, file, origin.count(http.FileServer(http.Dir(root))))
	w.name(w.origin.URL, "m.debian.test:80", "m.ubuntu.test:80", "m.proxmox.test:80")
	settings := strings.Join(regexp.MustCompile(`Acquire::.*;`).FindAllString(file, -1), "\n")
	writeFile(t, dir+"/apt.conf", fmt.Sprintf(`Dir "%s"; Dir::State::status "%[1]s/status"; APT::Sandbox::User "root";
		Acquire::Languages "none"; %s`, dir, strings.ReplaceAll(settings, "http://CACHE:8080", w.nodes[1].url)))
	var sources string
	for _, source := range []string{
		"m.debian.test/debian", "m.debian.test/debian-security", "m.ubuntu.test/ubuntu", "m.ubuntu.test/ubuntu-ports",
		"m.proxmox.test/debian/pve", "vendor.test/vendor",
	} {
		sources += "deb [trusted=yes] http://" + source + " s main\n"
	}
	writeFile(t, dir+"/etc/apt/sources.list", sources)
	for range 2 {
		check(t, os.RemoveAll(dir+"/var"))
		for _, path := range []string{"status", "var/lib/apt/lists/partial/x", "var/cache/apt/x"} {
			writeFile(t, filepath.Join(dir, path), "")
		}
		origin.drain()
		output(t, command(t, dir, "apt-get", "update", "--error-on=any"))
	}
	sent := origin.drain()
	equal(t, "files sent for the second update", len(sent), 2)
	equal(t, "of the third party's Release", sent["/vendor/dists/s/Release"], 1)
}

// startRegistry runs a registry that wants a password, and redirects to blobs.docker.test for its blobs.
func startRegistry(t *testing.T, dir string) http.Handler {
	writeFile(t, dir+"/users", "user:$2b$04$FggymOUm8C4i9BE9NTCT8.BW9wWR/LdFPttDf7.oAbONP2QppyT5C\n") // "word"
	cmd := command(t, dir, "docker-registry", "serve", writeFile(t, dir+"/config.yaml", fmt.Sprintf(`
version: 0.1
storage: {filesystem: {rootdirectory: %s/data}}
auth: {htpasswd: {realm: test, path: users}}
http: {addr: "127.0.0.1:0"}
middleware: {storage: [{name: redirect, options: {baseurl: "http://blobs.docker.test"}}]}
`, dir)))
	log, err := os.Create(dir + "/log")
	check(t, err)
	defer log.Close()
	cmd.Stderr = log
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // it has been killed
	var at [][]byte
	testenv.Eventually(t, "the registry listens", func() bool {
		text, _ := os.ReadFile(log.Name())
		at = regexp.MustCompile(`listening on ([\d.:]+)"`).FindSubmatch(text)
		return at != nil
	})
	return httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: string(at[1])})
}

func TestOCIPresetWithARealRegistry(t *testing.T) {
	t.Parallel()
	dir, origin := t.TempDir(), &bodies{}
	registry, blobs := startRegistry(t, dir), http.FileServer(http.Dir(dir+"/data"))
	both := origin.count(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host == "blobs.docker.test" {
			blobs.ServeHTTP(w, r)
		} else {
			registry.ServeHTTP(w, r)
		}
	}))
	w := newRuledNetwork(t, Config{Origins: []Origin{{URL: "http://registry-1.docker.test"}}},
		preset(t, "oci.yaml", "https://", "http://"), both)
	w.name(w.origin.URL, "registry-1.docker.test:80", "blobs.docker.test:80")

	layer := append([]byte{0x1f, 0x8b, 8}, content(1, 3*chunkSize)...) // it looks compressed, so it is sent as it is
	describe := func(kind string, blob []byte) string {
		writeFile(t, fmt.Sprintf("%s/image/%x", dir, sha256.Sum256(blob)), string(blob))
		return fmt.Sprintf(`{"mediaType": "application/vnd.oci.image.%s", "digest": "sha256:%x", "size": %d}`,
			kind, sha256.Sum256(blob), len(blob))
	}
	manifest := fmt.Sprintf(`{"schemaVersion": 2, "mediaType": "application/vnd.oci.image.manifest.v1+json",
		"config": %s, "layers": [%s]}`,
		describe("config.v1+json", []byte(`{"os": "linux"}`)), describe("layer.v1.tar+gzip", layer))
	writeFile(t, dir+"/image/manifest.json", manifest)
	skopeo := func(side, login, from, to string) *exec.Cmd {
		cmd := command(t, dir, "skopeo", "--insecure-policy", "copy", "--preserve-digests",
			"--"+side+"-tls-verify=false", "--"+side+login, from, to)
		cmd.Env = append(cmd.Env, "http_proxy="+w.origin.URL) // for the redirects that reach the client
		return cmd
	}
	const user, nobody = "-creds=user:word", "-no-creds"
	// The push passes no cache. Its blobs are new, so nothing redirects.
	direct := httptest.NewServer(registry)
	defer direct.Close()
	pull := func(n *testNode, image string) map[string]int {
		t.Helper()
		into := t.TempDir()
		output(t, skopeo("src", user, "docker://"+authority(n.url)+"/"+image, "dir:"+into))
		got, _ := os.ReadFile(fmt.Sprintf("%s/%x", into, sha256.Sum256(layer)))
		equal(t, "the layer is right", bytes.Equal(got, layer), true)
		sent := origin.drain()
		delete(sent, "/v2/") // "{}", by which a client checks its login
		return sent
	}
	for _, repository := range []string{"library/hello", "team/secret"} {
		output(t, skopeo("dest", user, "dir:image", "docker://"+authority(direct.URL)+"/"+repository+":1"))
	}
	ofManifest := fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(manifest)))
	ofLayer := fmt.Sprintf("sha256:%x", sha256.Sum256(layer))

	// The rule does not cover this repository. Its owner pulls it at both nodes, and others then try.
	for _, n := range w.nodes {
		for _, image := range []string{"team/secret:1", "team/secret@" + ofManifest} {
			equal(t, "files sent for its owner", len(pull(n, image)) >= 3, true)
		}
	}
	for _, n := range w.nodes {
		for _, image := range []string{"team/secret:1", "team/secret@" + ofManifest} {
			cmd := skopeo("src", nobody, "docker://"+authority(n.url)+"/"+image, "dir:"+t.TempDir())
			out, err := cmd.CombinedOutput()
			if err == nil || !regexp.MustCompile(`authentication required|unauthorized`).Match(out) {
				t.Errorf("%s without a login: %v, %s", image, err, out)
			}
		}
		for _, folder := range []string{"team/secret", "library/hello", "library/../team/secret"} {
			for _, file := range []string{"manifests/" + ofManifest, "blobs/" + ofLayer} {
				for _, login := range []string{or(""), "Authorization: Basic dXNlcjpubw=="} {
					// The registry answers a path with dots by a redirect to the plain one.
					if got := n.fetchPath("/v2/"+folder+"/"+file, login).StatusCode; got != 401 && got != 301 {
						t.Errorf("%s/%s with %q: status %d", folder, file, login, got)
					}
				}
			}
		}
	}
	origin.drain()

	digest := "library/hello@" + ofManifest
	equal(t, "files sent for the first client", len(pull(w.nodes[1], digest)), 3)
	equal(t, "files sent for the second", fmt.Sprint(pull(w.nodes[2], digest)), "map[]")
	equal(t, "files sent for a tag", fmt.Sprint(pull(w.nodes[2], "library/hello:1")),
		"map[/v2/library/hello/manifests/1:1]")
	equal(t, "a tag without a login", w.nodes[2].fetchPath("/v2/library/hello/manifests/1").StatusCode, 401)
}

func TestVideoPresetWithFFmpeg(t *testing.T) {
	t.Parallel()
	for name, format := range map[string]string{
		"a.m3u8": "-f hls -hls_time 1 -hls_list_size 0 -hls_flags temp_file",
		"a.mpd":  "-f dash -seg_duration 1",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			root, origin := t.TempDir(), &bodies{}
			files := http.FileServer(http.Dir(root))
			w := newRuledNetwork(t, Config{}, preset(t, "video.yaml"),
				origin.count(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if info, err := os.Stat(root + r.URL.Path); err == nil { // a date is too coarse for a live playlist
						w.Header().Set("Etag", fmt.Sprintf(`"%d"`, info.ModTime().UnixNano()))
					}
					files.ServeHTTP(w, r)
				})))
			w.name(w.origin.URL, "video.example.test:80", "eu.cdn.example.test:80")
			ffmpeg := func(args string) *exec.Cmd {
				return command(t, root, "ffmpeg", strings.Fields("-nostdin -v error "+args)...)
			}
			encode := func(folder, pace string) *exec.Cmd {
				check(t, os.Mkdir(filepath.Join(root, folder), 0o700))
				return ffmpeg(pace + " -f lavfi -i testsrc=size=64x48:rate=10:duration=5 -c:v libx264 -g 10 -bf 0 " +
					format + " " + folder + "/" + name)
			}
			// play returns a checksum for each frame.
			play := func(n *testNode, options, url string) []string {
				cmd := ffmpeg("-probesize 32 -analyzeduration 1 -i " + url + " " + options + " -f framemd5 -")
				if n != nil {
					cmd.Env = append(cmd.Env, "http_proxy="+n.url)
				}
				return regexp.MustCompile(`[0-9a-f]{32}`).FindAllString(output(t, cmd), -1)
			}
			output(t, encode("film", ""))
			frames := play(nil, "", root+"/film/"+name)
			equal(t, "frames", len(frames), 50)
			want, film := fmt.Sprint(frames), "http://video.example.test/film/"+name
			equal(t, "the first viewer's frames", fmt.Sprint(play(w.nodes[1], "", film)), want)
			origin.drain()
			equal(t, "the second viewer's frames", fmt.Sprint(play(w.nodes[2], "", film)), want)
			equal(t, "files sent for the second", fmt.Sprint(origin.drain()), "map[]")

			var running sync.WaitGroup
			encoder := encode("live", "-re")
			running.Go(func() { output(t, encoder) })
			testenv.Eventually(t, "the stream has begun", func() bool {
				_, err := os.Stat(filepath.Join(root, "live", name))
				return err == nil
			})
			for host, n := range map[string]*testNode{"video": w.nodes[1], "eu.cdn": w.nodes[2]} {
				running.Go(func() {
					got := play(n, "-frames 30", "http://"+host+".example.test/live/"+name)
					// ffmpeg may play a live DASH segment twice.
					foreign := func(frame string) bool { return !slices.Contains(frames, frame) }
					if len(got) < 10 || slices.ContainsFunc(got, foreign) {
						t.Errorf("the viewer at %s has %d frames, or wrong ones", host, len(got))
					}
				})
			}
			running.Wait()
			for path, times := range origin.drain() {
				if times > 1 && filepath.Base(path) != name {
					t.Errorf("the origin has sent %s %d times", path, times)
				}
			}
		})
	}
}

func TestUntriedPresetsLoadAndMatch(t *testing.T) {
	dir, hash := t.TempDir(), strings.Repeat("a", 40)
	var services []string
	for _, name := range []string{"steam", "blizzard", "epicgames"} {
		writeFile(t, dir+"/cache-domains/"+name+".txt", "*."+name+".test\n")
		services = append(services, fmt.Sprintf(`{"name": %q, "domain_files": ["%[1]s.txt"]}`, name))
	}
	writeFile(t, dir+"/cache-domains/cache_domains.json", `{"cache_domains": [`+strings.Join(services, ",")+"]}")
	for _, c := range [][3]string{
		{"games.yaml", "http://a.steam.test/depot/1/chunk/" + hash + "?t=1",
			"http://steam.invalid/depot/1/chunk/" + hash},
		{"games.yaml", "http://a.steam.test/server-status?a", "http://a.steam.test/server-status?a"},
		{"systems.yaml", "http://a.windowsupdate.test/x_" + hash + ".cab?a",
			"http://download.windowsupdate.test/x_" + hash + ".cab"},
	} {
		set, err := rules.Load(writeFile(t, filepath.Join(dir, c[0]), preset(t, c[0])))
		check(t, err)
		key, rule := set.Key(c[1])
		equal(t, "key", key, c[2])
		equal(t, "has a rule", rule != nil, true)
	}
}
