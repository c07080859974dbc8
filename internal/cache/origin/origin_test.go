package origin

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
	"huecache/internal/inputs/rules"
)

// server stands in for every origin.
type server func(*http.Request) *http.Response

func (s server) RoundTrip(r *http.Request) (*http.Response, error) { return s(r), nil }

func header(fields ...string) http.Header {
	h := http.Header{}
	for _, field := range fields {
		if name, value, ok := strings.Cut(field, ": "); ok {
			h.Add(name, value)
		}
	}
	return h
}

func reply(status int, body string, fields ...string) *http.Response {
	return &http.Response{
		StatusCode: status, Header: header(fields...), ContentLength: int64(len(body)),
		Body: io.NopCloser(strings.NewReader(body)),
	}
}

// resolve returns a URL's target under one rule for a.test and b.test.
func resolve(t *testing.T, settings, url string) target.Target {
	t.Helper()
	path := filepath.Join(t.TempDir(), "rules.yaml")
	text := "version: 1\nrules:\n" + `- {name: r, origins: ["http://a.test", "http://b.test"], ` + settings + "}"
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	source, err := rules.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	resolver, _ := target.NewResolver(target.Config{Rules: source})
	found, _ := resolver.ForURL(url)
	return found
}

func ignore(string, ...any) {}

func (s server) transport() *Transport {
	return NewTransport(Config{
		Direct: s, Unlisted: s, Settings: &http.Transport{}, Timeout: time.Minute, Now: time.Now, Warn: ignore,
	})
}

func get(t *testing.T, through http.RoundTripper, to target.Target, fields ...string) (*http.Response, error) {
	r := (&http.Request{Method: http.MethodGet, Header: header(fields...)}).WithContext(For(t.Context(), to))
	r.URL, r.Host = to.Upstream()
	return through.RoundTrip(r)
}

func fieldsOf(t *testing.T, s server, to target.Target, fields ...string) http.Header {
	t.Helper()
	response, err := get(t, s.transport(), to, fields...)
	if err != nil {
		t.Fatal(err)
	}
	response.Body.Close()
	return response.Header
}

func always(status int, body string, fields ...string) server {
	return func(*http.Request) *http.Response { return reply(status, body, fields...) }
}

func digestURL(body string) string {
	return fmt.Sprintf("http://a.test/sha256:%x", sha256.Sum256([]byte(body)))
}

func TestAWrongBodyIsNeverComplete(t *testing.T) {
	for _, size := range []int{0, 1, checkedAhead, checkedAhead + 1, 3 * checkedAhead} {
		good := strings.Repeat("g", size)
		to := resolve(t, "check_digest: true", digestURL(good))
		for _, sent := range []string{good, good + "x", good[min(size, 1):] + "x", "<h1>Sign in</h1>"} {
			for _, length := range []int64{int64(len(sent)), -1} {
				s := server(func(*http.Request) *http.Response {
					response := reply(http.StatusOK, sent)
					response.ContentLength = length
					return response
				})
				for _, through := range []http.RoundTripper{s.transport(), FromPeers{s, ignore}} {
					var got []byte
					response, err := get(t, through, to)
					if err == nil {
						got, err = io.ReadAll(response.Body)
						response.Body.Close()
					}
					if sent == good && (err != nil || !bytes.Equal(got, []byte(good))) {
						t.Errorf("%d good bytes of length %d: %d bytes, %v", size, length, len(got), err)
					}
					if sent != good && (!errors.Is(err, ErrWrongBody) || int64(len(got)) == length) {
						t.Errorf("%d wrong bytes of length %d: %d bytes, %v", len(sent), length, len(got), err)
					}
				}
			}
		}
	}
}

func TestNothingUncheckedIsStorableUnderADigest(t *testing.T) {
	to := resolve(t, "check_digest: true, force_lifetime: 1h", digestURL("good"))
	part := always(http.StatusPartialContent, "evil", "Content-Range: bytes 0-3/4", "Cache-Control: max-age=60")
	if response, err := get(t, part.transport(), to); !errors.Is(err, ErrWrongBody) {
		response.Body.Close()
		t.Errorf("a part that nobody has asked for: %v", err)
	}
	for _, s := range []server{part, always(http.StatusNonAuthoritativeInfo, "evil", "Cache-Control: max-age=60")} {
		if h := fieldsOf(t, s, to, "Range: bytes=0-"); semantics.Storable(nil, http.StatusOK, h) {
			t.Errorf("%v may be stored", h)
		}
	}
}

func TestAWrongBodyFailsOver(t *testing.T) {
	s := server(func(r *http.Request) *http.Response {
		if r.Header.Get("Accept-Encoding") != "identity" {
			t.Errorf("%s is asked for %q", r.Host, r.Header.Get("Accept-Encoding"))
		}
		return reply(http.StatusOK, map[string]string{"a.test": "portal", "b.test": "good"}[r.Host], "Server: "+r.Host)
	})
	to := resolve(t, `check_digest: true, failover: ["http://b.test"]`, digestURL("good"))
	if got := fieldsOf(t, s, to, "Accept-Encoding: gzip").Get("Server"); got != "b.test" {
		t.Errorf("the answer is from %s", got)
	}
}

func TestImmutableBodiesOfOneSizeHaveDifferentTags(t *testing.T) {
	const settings, one = `immutable: true, store_as: "http://a.test"`, `Etag: "1"`
	seen := map[string]bool{}
	for _, c := range [][4]string{
		{"http://a.test/x", one}, {"http://a.test/y", one}, {"http://b.test/x", one}, {"http://a.test/x", `Etag: "2"`},
		{"http://a.test/x"}, {"http://a.test/x"},
		{"http://a.test/x", `Etag: W/"1"`}, {"http://a.test/x", `Etag: W/"1"`},
		{"http://a.test/x", one, "Vary: Accept", "Accept: a"}, {"http://a.test/x", one, "Vary: Accept", "Accept: b"},
	} {
		tag := fieldsOf(t, always(http.StatusOK, "body", c[1], c[2]), resolve(t, settings, c[0]), c[3]).Get("Etag")
		if seen[tag] {
			t.Errorf("%q has the tag %s too", c, tag)
		}
		seen[tag] = true
	}
	to := resolve(t, settings, "http://a.test/x")
	tag := fieldsOf(t, always(http.StatusOK, "body", one), to).Get("Etag")
	if !seen[tag] {
		t.Errorf("the same response has the new tag %s", tag)
	}
	// The rest of a body may come from any mirror or peer, if the size agrees.
	for size, same := range map[string]bool{"4": true, "5": false} {
		s := server(func(r *http.Request) *http.Response {
			if r.Header["If-Range"] != nil {
				t.Error("a tag has gone to a server that cannot know it")
			}
			return reply(http.StatusPartialContent, "dy",
				`Etag: "immutable-`+size+`"`, "Content-Range: bytes 2-3/"+size)
		})
		for _, through := range []http.RoundTripper{s.transport(), FromPeers{s, ignore}} {
			response, _ := get(t, through, to, "Range: bytes=2-3", "If-Range: "+tag)
			response.Body.Close()
			if got := response.Header.Get("Etag"); (got == tag) != same {
				t.Errorf("a part of %s bytes has the tag %s, after %s", size, got, tag)
			}
		}
	}
}

func TestARedirectsFieldsStayWithTheContent(t *testing.T) {
	s := server(func(r *http.Request) *http.Response {
		if r.Host == "a.test" {
			return reply(http.StatusFound, "moved", "Location: http://c.test/blob", "X-Commit: 1", "X-Both: hub",
				"Content-Type: text/html", `Etag: "redirect"`, "Connection: X-Hop", "X-Hop: 1", "X-Account: alice",
				"Vary: accept, Origin", "Cache-Control: no-cache")
		}
		return reply(http.StatusOK, "body", "X-Both: storage", "Content-Type: image/png")
	})
	h := fieldsOf(t, s, resolve(t, `lifetime: 1h, follow: ["http://c.test"], ignore_vary: [ACCEPT], `+
		`remove_fields: [x-account]`, "http://a.test/x"))
	for name, want := range map[string]string{
		"X-Commit": "1", "X-Both": "hub", "Content-Type": "image/png", "Vary": "Origin",
		"Location": "", "Etag": "", "X-Hop": "", "X-Account": "", "Cache-Control": "",
	} {
		if got := h.Get(name); got != want {
			t.Errorf("%s = %q, want %q", name, got, want)
		}
	}
}

func TestStoredResponsesFollowAChangedLifetime(t *testing.T) {
	const minute, ownPolicy = "Cache-Control: max-age=60", "Cdn-Cache-Control: max-age=7200"
	for _, c := range []struct {
		before, response, after string
		want                    time.Duration
	}{
		{"lifetime: 1h", "", "lifetime: 3h", 3 * time.Hour},
		{"lifetime: 1h", "", "lifetime: 1s", time.Second},
		{"lifetime: 1h", minute, "lifetime: 3h", time.Minute},
		{"lifetime: 1h", minute, "lifetime: 1s", time.Minute},
		{"lifetime: 1h", minute, "force_lifetime: 1s", time.Second},
		{"lifetime: 1h", ownPolicy, "lifetime: 3h", 2 * time.Hour},
		{"force_lifetime: 1h", minute, "force_lifetime: 3h", 3 * time.Hour},
		{"force_lifetime: 1h", minute, "lifetime: 1h", time.Minute},
		{"force_lifetime: 1h", "Cache-Control: no-cache", "lifetime: 1h", 0},
		{"force_lifetime: 1h", "", "lifetime: 3h", 3 * time.Hour},
		// Without a rule, the policy is as an older release has written it.
		{"path: x", ownPolicy, "force_lifetime: 3h", 3 * time.Hour},
		{"path: x", ownPolicy, "lifetime: 1h", time.Hour},
	} {
		to, sent := resolve(t, c.before, "http://a.test/x"), time.Now()
		to.Declared = true
		h := fieldsOf(t, always(http.StatusOK, "body", c.response), to)
		lifetime := func() time.Duration { return semantics.NewFreshness(http.StatusOK, h, sent, sent, 0).Lifetime }
		if Retime(h, lifetime(), sent, to.Rule.Rule) != nil {
			t.Errorf("%+v: it changes under its own rule", c)
		}
		rule := resolve(t, c.after, "http://a.test/x").Rule.Rule
		rule.Retimed = time.Now()
		if changed := Retime(h, lifetime(), sent, rule); changed != nil {
			h = changed
		}
		if lifetime() != c.want || Retime(h, lifetime(), sent, rule) != nil {
			t.Errorf("%+v: the lifetime is %s, by %v", c, lifetime(), h)
		}
	}
}

func TestASitesPolicyBindsOnlyANodeThatActsForIt(t *testing.T) {
	for policy, kept := range map[string]bool{"max-age=60": false, "private": true} {
		for _, declared := range []bool{false, true} {
			to := resolve(t, "path: x", "http://a.test/x")
			to.Declared = declared
			h := fieldsOf(t, always(http.StatusOK, "body", policyField+": "+policy), to)
			if got := h.Get(policyField) == policy; got != (kept || declared) {
				t.Errorf("%s, declared %t: %v", policy, declared, h)
			}
		}
	}
}

func TestAnUnlistedHostSuppliesNothingForARule(t *testing.T) {
	to := resolve(t, "lifetime: 1h", "http://a.test/x")
	to.Unlisted = true
	s := always(http.StatusOK, "body")
	if response, err := get(t, s.transport(), to); !errors.Is(err, errUnlisted) {
		response.Body.Close()
		t.Errorf("error = %v", err)
	}
	if h := fieldsOf(t, s, to.Passing()); len(h) > 0 {
		t.Errorf("a relayed response has gained %v", h)
	}
}
