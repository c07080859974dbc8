package direct

import (
	"bytes"
	"io"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/klauspost/compress/gzip"

	"huecache/internal/cache/semantics"
)

// maxManifest bounds what is held in memory. A longer manifest goes out as it is,
// and its segments each take the redirect.
const maxManifest = 8 << 20

// compressFrom is the length beyond which a rewritten manifest is worth compressing.
const compressFrom = 8 << 10

// rewriterOf goes by the extension, since the request must already ask for the whole body.
func rewriterOf(urlPath string) func([]byte, title) []byte {
	switch strings.ToLower(path.Ext(urlPath)) {
	case ".m3u8", ".m3u":
		return rewriteHLS
	case ".mpd":
		return rewriteDASH
	}
	return nil
}

// mayChange reports whether players may load a manifest again, and compare its URLs.
func mayChange(manifest []byte) bool {
	has := func(text string) bool { return bytes.Contains(manifest, []byte(text)) }
	return has("#EXT-X-TARGETDURATION") && !has("#EXT-X-PLAYLIST-TYPE:VOD") || has("availabilityStartTime")
}

// decompress reports false for a body that is damaged or too long.
func decompress(compressed []byte) ([]byte, bool) {
	r, err := gzip.NewReader(bytes.NewReader(compressed))
	if err != nil {
		return nil, false
	}
	body, err := io.ReadAll(io.LimitReader(r, maxManifest+1))
	return body, err == nil && len(body) <= maxManifest
}

// gzipWriters are reused, since one holds a megabyte and every viewer of a live stream needs one each second.
var gzipWriters = sync.Pool{New: func() any { return gzip.NewWriter(nil) }}

func compress(body []byte) []byte {
	var out bytes.Buffer
	w := gzipWriters.Get().(*gzip.Writer)
	defer gzipWriters.Put(w)
	w.Reset(&out)
	_, _ = w.Write(body) // a buffer takes all
	_ = w.Close()
	return out.Bytes()
}

// serveManifest sends next's response with its body rewritten. The origin's
// ranges and validators do not describe that body, so neither side sees any.
func serveManifest(w http.ResponseWriter, r *http.Request, next http.Handler, rewrite func([]byte) []byte) {
	whole := r.Clone(r.Context())
	whole.Method = http.MethodGet
	for _, name := range []string{"Range", "If-Range", "If-None-Match", "If-Modified-Since"} {
		whole.Header.Del(name)
	}
	coding := semantics.Coding(r.Header["Accept-Encoding"])
	whole.Header.Set("Accept-Encoding", coding)
	held := &heldResponse{ResponseWriter: w}
	next.ServeHTTP(held, whole)
	if !held.holding {
		return
	}
	h := w.Header()
	if length := h.Get("Content-Length"); length != "" && length != strconv.Itoa(len(held.body)) {
		panic(http.ErrAbortHandler) // a cut manifest must not look whole
	}
	body := rewriteBody(h, held.body, coding, rewrite)
	for _, name := range []string{
		"Etag", "Last-Modified", "Accept-Ranges", "Content-Md5", "Digest", "Content-Digest", "Repr-Digest",
	} {
		h.Del(name)
	}
	h.Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // the client has gone
}

// rewriteBody rewrites a manifest that may be in gzip, and updates its header. The client takes coding.
func rewriteBody(h http.Header, original []byte, coding string, rewrite func([]byte) []byte) []byte {
	if h.Get("Content-Encoding") != "" {
		plain, ok := decompress(original)
		if !ok {
			return original
		}
		return compress(rewrite(plain))
	}
	body := rewrite(original)
	if len(body) <= max(len(original), compressFrom) {
		return body
	}
	// Rewriting has made each URL longer, and the origin may know only other codings.
	h["Vary"] = append(slices.Clip(h["Vary"]), "Accept-Encoding")
	if coding != "gzip" {
		return body
	}
	h.Set("Content-Encoding", "gzip")
	return compress(body)
}

// heldResponse holds back a response that can be rewritten, and passes any other.
// One that sets a cookie cannot, for its segments may need that cookie.
type heldResponse struct {
	http.ResponseWriter
	started, holding bool
	body             []byte
}

func (w *heldResponse) WriteHeader(status int) {
	if w.started {
		return
	}
	h := w.Header()
	w.started = status >= http.StatusOK
	coding := strings.Join(h["Content-Encoding"], ",")
	w.holding = status == http.StatusOK && (coding == "" || strings.EqualFold(coding, "gzip")) &&
		h["Set-Cookie"] == nil &&
		!strings.Contains(strings.ToLower(strings.Join(h["Cache-Control"], ",")), "no-transform")
	if !w.holding {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *heldResponse) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.holding && len(w.body)+len(p) <= maxManifest {
		w.body = append(w.body, p...)
		return len(p), nil
	}
	if w.holding {
		w.holding = false
		if _, err := w.ResponseWriter.Write(w.body); err != nil {
			return 0, err
		}
	}
	return w.ResponseWriter.Write(p)
}

// FlushError keeps http.ResponseController from sending a held header.
func (w *heldResponse) FlushError() error {
	w.WriteHeader(http.StatusOK)
	if w.holding {
		return nil
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap lets http.ResponseController set deadlines.
func (w *heldResponse) Unwrap() http.ResponseWriter { return w.ResponseWriter }
