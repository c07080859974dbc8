package h2

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// response is a stream's http.ResponseWriter. It holds back only the header.
type response struct {
	*stream
	header http.Header

	begun, bodyless bool
	left            int64 // of a declared length
	// endsEarly lets the last byte end the stream, since neither trailers nor an upload can follow.
	endsEarly, ended bool
}

func (w *response) Header() http.Header { return w.header }

func (w *response) WriteHeader(status int) {
	if w.begun {
		return
	}
	c, h := w.conn, w.header
	w.begun = status >= http.StatusOK
	if w.begun {
		w.bodyless = w.request.Method == http.MethodHead ||
			status == http.StatusNoContent || status == http.StatusNotModified
		if length, err := strconv.ParseUint(h.Get("Content-Length"), 10, 63); err == nil {
			w.left = int64(length)
		}
		if _, set := h["Date"]; !set {
			h.Set("Date", time.Now().UTC().Format(http.TimeFormat))
		}
		if status == http.StatusNoContent || status == http.StatusNotModified { // as net/http does over HTTP/1.1
			delete(h, "Content-Length")
		}
		if status == http.StatusNotModified {
			delete(h, "Content-Type")
		}
		w.endsEarly = w.request.Body == http.NoBody && h["Trailer"] == nil
		w.ended = w.endsEarly && (w.bodyless || w.left == 0)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	err := w.queueHeader(status, h, w.ended)
	if err != nil || !w.begun {
		c.reply(err)
	}
	// The answer to a request that was cancelled goes nowhere, and says nothing about the connection.
	if w.begun && w.err == nil && h.Get("Connection") == "close" {
		c.leave(http2.ErrCodeNo)
	}
}

func (w *response) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.bodyless || len(p) == 0 {
		return len(p), nil
	}
	if w.left != unknown {
		if int64(len(p)) > w.left {
			return 0, http.ErrContentLength
		}
		w.left -= int64(len(p))
	}
	w.ended = w.endsEarly && w.left == 0
	if err := w.send(p, w.ended); err != nil {
		return 0, err
	}
	return len(p), nil
}

// WhenWritable calls write once the client has room for some bytes, and while only a few other streams of the
// connection do the same. A handler that reads its bytes only then holds no buffer while it waits for the
// client, and one that waits for a disk does not hold up the other streams.
func (w *response) WhenWritable(write func(room int64) error) error {
	room := w.awaitRoom()
	if room == 0 {
		return w.err // which no longer changes
	}
	if err := w.queueFor(w.conn.senders); err != nil {
		return err
	}
	defer func() { <-w.conn.senders }()
	return write(room)
}

// FlushError serves http.ResponseController.
func (w *response) FlushError() error {
	w.WriteHeader(http.StatusOK)
	return w.conn.flush()
}

// SetReadDeadline serves http.ResponseController.
func (w *response) SetReadDeadline(t time.Time) error {
	w.conn.locked(func() { w.readDue = t })
	return nil
}

// finish ends the response, unless it is shorter than it has declared.
func (w *response) finish() {
	w.WriteHeader(http.StatusOK)
	if !w.ended && (w.bodyless || w.left <= 0) {
		trailers := w.trailers()
		if len(trailers) == 0 {
			_ = w.send(nil, true) // nobody is left to tell
			return
		}
		w.conn.locked(func() { w.conn.reply(w.queueHeader(0, trailers, true)) })
	}
	_ = w.conn.flush()
}

// trailers follows the two conventions of net/http.
func (w *response) trailers() http.Header {
	all := http.Header{}
	for name, values := range w.header {
		if bare, ok := strings.CutPrefix(name, http.TrailerPrefix); ok {
			all[bare] = values
		} else if httpguts.HeaderValuesContainsToken(w.header["Trailer"], name) {
			all[name] = values
		}
	}
	return all
}

// queueHeader takes a status of 0 for trailers. The caller holds mu.
func (s *stream) queueHeader(status int, h http.Header, last bool) error {
	c := s.conn
	s.wantsPrompt = s.wantsPrompt && status > http.StatusContinue && status < http.StatusOK
	if s.err != nil {
		return nil
	}
	c.fields.Reset()
	if status != 0 {
		_ = c.encoder.WriteField(hpack.HeaderField{Name: ":status", Value: strconv.Itoa(status)}) // into a buffer
	}
	for name, values := range h {
		name = strings.ToLower(name)
		if !httpguts.ValidHeaderFieldName(name) || slices.Contains(ofHTTP1, name) {
			continue
		}
		for _, value := range values {
			if httpguts.ValidHeaderFieldValue(value) {
				_ = c.encoder.WriteField(hpack.HeaderField{Name: name, Value: strings.Trim(value, " \t")})
			}
		}
	}
	if last {
		s.closeHalf(&s.sent)
	}
	first := c.fields.Next(frameSize)
	err := c.framer.WriteHeaders(http2.HeadersFrameParam{
		StreamID: s.id, BlockFragment: first, EndStream: last, EndHeaders: c.fields.Len() == 0,
	})
	for err == nil && c.fields.Len() > 0 {
		next := c.fields.Next(frameSize)
		err = c.framer.WriteContinuation(s.id, c.fields.Len() == 0, next)
	}
	return err
}
