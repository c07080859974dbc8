package serve

import (
	"context"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"huecache/internal/cache/store"
)

// response is the front's http.ResponseWriter. It guesses no type, and sends no trailers.
type response struct {
	c       *connection
	in      *http.Request
	closing context.Context
	header  http.Header

	begun, bodyless, chunked, closes bool
	left                             int64 // of a declared length
	err                              error
}

var headers = sync.Pool{New: func() any { return http.Header{} }}

func newResponse(closing context.Context, c *connection, in *http.Request) *response {
	return &response{c: c, in: in, closing: closing, header: headers.Get().(http.Header), closes: in.Close}
}

func (w *response) Header() http.Header { return w.header }

func (w *response) WriteHeader(status int) {
	if w.begun {
		return
	}
	h, out := w.header, w.c.pending
	out = strconv.AppendInt(append(out, "HTTP/1.1 "...), int64(status), 10)
	out = append(append(append(out, ' '), http.StatusText(status)...), "\r\n"...)
	empty := status < http.StatusOK || status == http.StatusNoContent || status == http.StatusNotModified
	w.begun = status >= http.StatusOK
	if w.begun {
		out = w.frame(out, empty)
	}
	for name, values := range h {
		switch name {
		case "Connection", "Transfer-Encoding", "Trailer", "Content-Length":
			continue
		case "Content-Type":
			if status == http.StatusNotModified {
				continue
			}
		}
		out = appendField(out, name, values)
	}
	w.c.pending = append(out, "\r\n"...)
	if !w.begun {
		_ = w.FlushError() // the next write reports it
	}
}

// frame decides how the body ends, and appends the fields that say so.
func (w *response) frame(out []byte, empty bool) []byte {
	h := w.header
	w.bodyless = empty || w.in.Method == http.MethodHead
	length, err := strconv.ParseUint(h.Get("Content-Length"), 10, 63)
	switch {
	case empty:
	case err == nil:
		out = append(strconv.AppendUint(append(out, "Content-Length: "...), length, 10), "\r\n"...)
		w.left = int64(length)
	case !w.bodyless:
		out, w.chunked = append(out, "Transfer-Encoding: chunked\r\n"...), true
	}
	w.closes = w.closes || h.Get("Connection") == "close" || w.closing.Err() != nil
	if w.closes {
		out = append(out, "Connection: close\r\n"...)
	}
	if _, set := h["Date"]; !set {
		out = append(time.Now().UTC().AppendFormat(append(out, "Date: "...), http.TimeFormat), "\r\n"...)
	}
	return out
}

var oneLine = strings.NewReplacer("\r", " ", "\n", " ")

func appendField(out []byte, name string, values []string) []byte {
	if !httpguts.ValidHeaderFieldName(name) {
		return out
	}
	for _, value := range values {
		if strings.IndexByte(value, '\r') >= 0 || strings.IndexByte(value, '\n') >= 0 {
			value = oneLine.Replace(value)
		}
		out = append(append(append(append(out, name...), ": "...), value...), "\r\n"...)
	}
	return out
}

// admit starts n more bytes of the body, and reports whether they are to be sent.
func (w *response) admit(n int64) bool {
	w.WriteHeader(http.StatusOK)
	if w.bodyless || n == 0 {
		return false
	}
	if !w.chunked && n > w.left {
		w.err = http.ErrContentLength
	}
	return w.err == nil
}

func (w *response) Write(p []byte) (int, error) {
	c := w.c
	if w.admit(int64(len(p))) {
		w.left -= int64(len(p))
		if w.chunked {
			c.pending = append(strconv.AppendInt(c.pending, int64(len(p)), 16), "\r\n"...)
		}
		if len(c.pending)+len(p) <= maxPending {
			c.pending = append(c.pending, p...)
		} else {
			w.err = c.sendPending(p)
		}
		if w.chunked {
			c.pending = append(c.pending, "\r\n"...)
		}
	}
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

// sendRecord is Write for a span of a record.
func (w *response) sendRecord(r *store.Record, from, to int64) (int64, error) {
	if !w.admit(to-from) || w.chunked {
		return r.Copy(w, from, to)
	}
	n, err := w.c.sendRecord(r, from, to)
	w.left -= n
	return n, err
}

// FlushError serves http.ResponseController.
func (w *response) FlushError() error {
	if w.err == nil {
		w.err = w.c.sendPending(nil)
	}
	return w.err
}

// finish ends the response, and reports whether another can follow it.
func (w *response) finish() bool {
	w.WriteHeader(http.StatusOK)
	if w.chunked {
		w.c.pending = append(w.c.pending, "0\r\n\r\n"...)
	}
	clear(w.header)
	headers.Put(w.header)
	return w.FlushError() == nil && !w.closes && (w.bodyless || w.chunked || w.left == 0)
}
