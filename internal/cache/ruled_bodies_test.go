package cache

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/object"
	"huecache/internal/testenv"
)

func TestAWrongBodyIsNeitherStoredNorPassedOn(t *testing.T) {
	for _, size := range []int{100, chunkSize, 3*chunkSize + 1} {
		good, bad := content(1, size), content(2, size)
		file := rule(`store_as: "http://s.invalid", immutable: true, check_digest: true, force_lifetime: 1d`)
		w := newRuledNetwork(t, Config{}, file, func(w http.ResponseWriter, r *http.Request) {
			static(map[string][]byte{"a.test": bad, "b.test": good}[r.Host], tagged)(w, r)
		})
		path := fmt.Sprintf("/by-hash/SHA256/%x", sha256.Sum256(good))
		for _, n := range w.nodes {
			if r := n.fetchPath(path, atA); r.StatusCode != 502 && r.err == nil {
				t.Errorf("%d wrong bytes have been served as %d", size, r.StatusCode)
			}
			n.fetchPath(path, atA, "Range: bytes=0-9")
			testenv.Eventually(t, "the fetch has ended", n.handler.Fetcher.Idle)
			equal(t, "stored bytes", n.Stats().StoredBytes, 0)
		}
		asked := w.origin.count()
		w.nodes[1].fetchPath(path, atB, "Range: bytes=50-59").is(206, good[50:60])
		testenv.Eventually(t, "the whole is stored", func() bool { return w.nodes[1].Holds("http://b.test" + path) })
		w.nodes[2].fetchPath(path, atA, "Range: bytes=90-").is(206, good[90:]).via("n1; hit")
		tag := w.nodes[1].fetchPath(path, atA).is(200, good).Header.Get("Etag")
		w.nodes[1].fetchPath(path, atA, "Range: bytes=1-", "If-Range: "+tag).is(206, good[1:])
		equal(t, "requests for the good body", w.origin.count()-asked, 1)
	}
}

func TestTagsThatAnOlderReleaseHasStoredDiffer(t *testing.T) {
	n := newRuledNetwork(t, Config{}, rule("immutable: true"), echoURI).nodes[1]
	tags := map[string]bool{}
	for _, path := range []string{"/1", "/2"} {
		target, _ := n.handler.Resolver.ForURL("http://a.test" + path)
		n.handler.Index.Save(object.Head{
			Key: target.Key, Variant: object.Variant(target.Spelling, nil, nil), Status: 200, Size: 2,
			Header: http.Header{"Etag": {`"immutable-2"`}, "Cache-Control": {"max-age=60"}},
			Sent:   time.Now(), Received: time.Now(), Body: object.NewBodyID(),
		}, address.Name{}, []byte(path))
		for range 2 {
			tags[n.fetchPath(path, atA).is(200, []byte(path)).via("hit").Header.Get("Etag")] = true
		}
	}
	equal(t, "tags", len(tags), 2)
}

func TestAChangedLifetimeAppliesToWhatIsStored(t *testing.T) {
	w := newRuledNetwork(t, Config{}, rule("lifetime: 1h"), static(hello, tagged))
	n := w.nodes[1]
	n.fetchPath("/x", atA).via("stored")
	digest := n.Rules().Digest()
	writeFile(t, n.config.Rules, rule("lifetime: 3h"))
	testenv.Eventually(t, "it reloads", func() bool { return n.Rules().Digest() != digest })
	n.advance(2 * time.Hour)
	n.fetchPath("/x", atA).is(200, hello).via("hit")

	n.stop()
	shorter := writeFile(t, filepath.Join(t.TempDir(), "rules.yaml"), rule("force_lifetime: 1m"))
	n = newNode(t, w.origin.URL, Config{Dir: n.config.Dir, Rules: shorter, Dial: n.config.Dial})
	n.fetchPath("/x", atA).is(200, hello).via("hit")
	n.advance(2 * time.Minute)
	n.fetchPath("/x", atA).is(200, hello).via("fwd-status=304")
	n.fetchPath("/x", atA).is(200, hello).via("hit")
}

func TestContainerdPicksItsRegistry(t *testing.T) {
	const manifest = "/v2/library/x/manifests/1"
	file := rulesHead + `- {name: hub, origins: ["http://a.test"], registry: hub.test}` + "\n" +
		`- {name: other, origins: ["http://b.test"]}`
	w := newRuledNetwork(t, Config{}, file, echoHost)
	n, fallback := w.nodes[1], []byte(authority(w.origin.URL))
	n.fetchPath(manifest+"?ns=hub.test").is(200, []byte("a.test"))
	n.fetchPath("/v2/?ns=hub.test", atB).is(200, []byte("a.test"))
	n.fetchPath(manifest+"?ns=b.test").is(200, []byte("b.test"))
	equal(t, "an unknown registry", n.fetchPath(manifest+"?ns=c.test").StatusCode, 403)
	n.fetchPath(manifest).is(200, fallback)
	n.fetchPath("/v2/users?ns=hub.test").is(200, fallback)

	// Where no rule names a registry, the default origin is the one.
	w = newRuledNetwork(t, Config{}, rule("path: x"), echoHost)
	w.nodes[1].fetchPath(manifest+"?ns=hub.test").is(200, []byte(authority(w.origin.URL)))
}

func TestARegistrysHeadIsAnsweredFromTheStore(t *testing.T) {
	w := newRuledNetwork(t, Config{}, preset(t, "oci.yaml", "https://", "http://"),
		static(hello, "Vary: Accept, Accept-Encoding", "Docker-Ratelimit-Source: alice", "Docker-Content-Digest: d"))
	w.name(w.origin.URL, "registry-1.docker.test:80")
	n, path := w.nodes[1], fmt.Sprintf("/v2/library/x/manifests/sha256:%x?ns=docker.test", sha256.Sum256(hello))
	n.do(http.MethodHead, path, "Accept: a", "Authorization: Bearer a").is(200, nil)
	n.fetchPath(path, "Accept: b", "Accept-Encoding: gzip", "Authorization: Bearer b").is(200, hello)
	r := n.do(http.MethodHead, path, "Accept: c").is(200, nil).via("hit")
	equal(t, "length", r.ContentLength, int64(len(hello)))
	equal(t, "fields", r.Header.Get("Docker-Content-Digest")+r.Header.Get("Docker-Ratelimit-Source"), "d")
	equal(t, "origin requests", w.origin.count(), 1)
}
