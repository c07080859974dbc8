package origin

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"net/http"

	"huecache/internal/inputs/rules"
)

// checkedAhead is the longest body that is checked before its header is passed on. An error page fits.
const checkedAhead = 256 << 10

// ErrWrongBody says that a body does not have the digest that its URL names.
var ErrWrongBody = errors.New("the body does not match the digest in its URL")

// checkDigest makes sure that a wrong body is never complete: a short one is an error here, and a
// long one fails in place of its last bytes. On an error it closes the body. warn hears of a long one.
func checkDigest(r *http.Request, response *http.Response, want rules.BodyDigest, warn Warn) error {
	if response.StatusCode == http.StatusPartialContent && r.Header["Range"] == nil {
		response.Body.Close()
		return fmt.Errorf("%w: %s has sent a part of it", ErrWrongBody, r.URL.Host)
	}
	if r.Method != http.MethodGet || response.StatusCode != http.StatusOK {
		return nil
	}
	body := &checkedBody{
		ReadCloser: response.Body, sum: want.NewHash(), want: want, left: response.ContentLength,
		server: r.URL.Host, warn: warn,
	}
	response.Body = body
	if response.ContentLength > checkedAhead {
		return nil
	}
	start, err := io.ReadAll(io.LimitReader(body, checkedAhead+1))
	if err != nil {
		body.Close()
		return err
	}
	response.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(start), body), body}
	return nil
}

type checkedBody struct {
	io.ReadCloser
	sum    hash.Hash
	want   rules.BodyDigest
	left   int64 // negative if the length is unknown
	err    error // once the body has ended
	server string
	warn   Warn
}

func (b *checkedBody) Read(p []byte) (int, error) {
	if b.err != nil {
		return 0, b.err
	}
	n, err := b.ReadCloser.Read(p)
	b.sum.Write(p[:n])
	b.left -= int64(n)
	if b.left != 0 && !errors.Is(err, io.EOF) {
		return n, err
	}
	if got := hex.EncodeToString(b.sum.Sum(nil)); got != b.want.Hex {
		b.warn("a body does not match the digest in its URL, and is not stored",
			"server", b.server, b.want.Algorithm, got, "wanted", b.want.Hex)
		b.err = ErrWrongBody
		return 0, b.err
	}
	b.err = io.EOF
	return n, err
}
