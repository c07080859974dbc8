package rig

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"testing/iotest"
)

func bodyOf(t *testing.T, o Object, version int) []byte {
	t.Helper()
	body, err := io.ReadAll(o.Body(version))
	if err != nil {
		t.Fatal(err)
	}
	return body
}

func TestWrongBodiesAreToldFromRightOnes(t *testing.T) {
	o := NewObject("a", 100_000)
	old, latest, another := bodyOf(t, o, 0), bodyOf(t, o, 1), bodyOf(t, NewObject("b", 100_000), 1)
	flipped := bytes.Clone(latest)
	flipped[len(flipped)-1] ^= 1
	longer := bodyOf(t, Object{Path: o.Path, Size: o.Size + 1}, 1)
	for name, c := range map[string]struct {
		body      []byte
		breaksOff bool
		version   int
		want      error
	}{
		"latest":          {body: latest, version: 1},
		"old":             {body: old},
		"broken off":      {body: latest[:10], breaksOff: true, version: 1, want: io.ErrUnexpectedEOF},
		"ended early":     {body: latest[:len(latest)-1], want: ErrCorrupt},
		"too long":        {body: longer, want: ErrCorrupt},
		"flipped":         {body: flipped, want: ErrCorrupt},
		"shifted":         {body: slices.Concat(latest[blockSize:], latest[:blockSize]), want: ErrCorrupt},
		"spliced early":   {body: slices.Concat(old[:500], latest[500:]), want: ErrCorrupt},
		"spliced late":    {body: slices.Concat(old[:64<<10], latest[64<<10:]), want: ErrCorrupt},
		"unpublished":     {body: bodyOf(t, o, 2), want: ErrCorrupt},
		"another's":       {body: another, want: ErrCorrupt},
		"another, broken": {body: another[:10], breaksOff: true, want: ErrCorrupt},
	} {
		var body io.Reader = bytes.NewReader(c.body)
		if c.breaksOff {
			body = io.MultiReader(body, iotest.ErrReader(io.ErrUnexpectedEOF))
		}
		version, err := o.Identify(body, 1)
		if version != c.version || !errors.Is(err, c.want) {
			t.Errorf("%s: version %d, error %v", name, version, err)
		}
	}
	if err := o.Check(bytes.NewReader(old)); err != nil {
		t.Error(err)
	}
}

func TestAPathStatesItsObjectsSize(t *testing.T) {
	for path, want := range map[string]int64{
		"/12/a": 12, "/0/a/b": 0, "/12": 12, "/a/b": DefaultSize, "/-1/a": DefaultSize, "/": DefaultSize,
	} {
		if got := ObjectAt(path).Size; got != want {
			t.Errorf("%s has %d bytes, want %d", path, got, want)
		}
	}
}

func TestAClientTellsStaleAnswersFromPurgedOnes(t *testing.T) {
	o, origin := NewObject("a", 5000), new(Origin)
	mux := http.NewServeMux()
	mux.Handle("/", origin)
	mux.HandleFunc("stuck.test/", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.Copy(w, o.Body(0)) })
	mux.Handle("empty.test/", http.NotFoundHandler())
	server := httptest.NewServer(mux)
	defer server.Close()
	client := NewClient(origin, new(net.Dialer).DialContext).WithoutKeepAlive()
	get := func(fields ...string) Result { return client.Get(t.Context(), server.URL, o.Path, fields...) }

	version := origin.Publish(o.Path)
	if r := get(); r.Err != nil || r.Stale || r.Version != version {
		t.Errorf("the origin's own answer: %v", r)
	}
	if r := get("Host: stuck.test"); r.Err != nil || !r.Stale {
		t.Errorf("an old version before a purge: %v", r)
	}
	origin.Purged(o.Path, version)
	if r := get("Host: stuck.test"); r.Err == nil || !r.Stale || r.Corrupt {
		t.Errorf("an old version after a purge: %v", r)
	}
	if r := get("Host: empty.test"); r.Err == nil || r.Corrupt {
		t.Errorf("a 404: %v", r)
	}
	if fetches, sent := origin.Fetches("/"), origin.SentBytes(); fetches != 1 || sent != o.Size {
		t.Errorf("the origin counts %d fetches and %d bytes", fetches, sent)
	}
}
