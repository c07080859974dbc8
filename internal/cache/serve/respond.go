package serve

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strconv"

	"huecache/internal/cache/fetch"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/semantics"
)

// respond answers a request from an object, under the request's conditions and
// ranges, and releases the answer. detail is for Cache-Status, and empty for a hit.
// It reports false, with nothing written, if the body cannot be had.
func respond(r *request, a fetch.Answer, detail string) bool {
	body := r.handler.Fetcher.NewReader(r, a)
	defer body.Close()
	if r.refreshing {
		return true
	}
	o := a.Object
	if o.Status < http.StatusMultipleChoices && !semantics.Holds(r.in.Header, o.Header) {
		body.Close()
		r.pass("bypass") // the origin's object may be newer than this one
		return true
	}
	if semantics.TooManyRanges(r.in.Header.Get("Range")) {
		r.handler.Meter.Reached(observe.Ranges)
	}
	status, spans := selectParts(r.in, o)
	if o.Size == object.UnknownSize && o.Status == http.StatusOK && needsPart(r, a) {
		status, spans = http.StatusPartialContent, selectGrowing(r, body)
		if spans == nil {
			body.Close()
			r.pass("partial")
			return true
		}
	}
	if r.in.Method != http.MethodHead {
		fetched, err := body.Prepare(spans)
		switch {
		case errors.Is(err, context.Canceled):
			r.giveUp()
			return true
		case !fetched && isFailure(err): // another request has met it, in a fill that this one joined
			r.failUpstream(err)
			return true
		case errors.Is(err, fetch.ErrRefused):
			body.Close()
			r.pass("partial") // for the origin's own words
			return true
		case errors.Is(err, fetch.ErrChanged):
			r.handler.Index.Drop(o)
			return false
		case errors.Is(err, fetch.ErrUnusableRange):
			return false
		case errors.Is(err, fetch.ErrNotStored):
			r.fail(http.StatusGatewayTimeout, err.Error())
			return true
		case err != nil:
			r.failUpstream(err)
			return true
		case fetched && detail == "":
			detail = "fwd=partial"
		}
	}
	h := r.Header()
	maps.Copy(h, o.Header)
	maps.Copy(h, a.Own)
	now := r.handler.Now()
	if a.Own == nil || h["Age"] != nil && !a.Private() {
		h["Age"] = []string{strconv.FormatInt(ageSeconds(o, now), 10)}
	}
	if detail == "" {
		detail = hitDetail + strconv.FormatInt(secondsLeft(o, now), 10)
	}
	r.sign(h, body.From, detail)
	if r.in.Method == http.MethodGet && !a.Private() && o.Status == http.StatusOK && r.isDemand() {
		r.handler.countUse(r.network, use{r.role, r.client, r.target, o, spans, r.counted})
	}
	separators := describe(h, o, status, spans)
	r.WriteHeader(status)
	if r.in.Method == http.MethodHead {
		return true
	}
	err := sendAll(r, body, spans, separators)
	if err != nil && r.role != background {
		r.noteCut(err)
		// Only a broken connection tells the client that the body is not whole.
		r.SendBuffered()
		panic(http.ErrAbortHandler)
	}
	return true
}

func isFailure(err error) bool {
	_, ok := errors.AsType[*fetch.Failure](err)
	return ok
}

func respondStale(r *request) bool {
	detail := "fwd=" + missReason(r) + "; detail=stale-if-error"
	return respond(r, fetch.Answer{Object: r.stored, From: observe.Local}, detail)
}

// selectParts returns the status for a request, and the spans of the body to send.
func selectParts(r *http.Request, o *object.Object) (int, []semantics.Span) {
	whole := []semantics.Span{{From: 0, To: o.Size}}
	switch {
	case o.Status == http.StatusOK && semantics.NotModified(r.Header, o.Header):
		return http.StatusNotModified, nil
	case o.Size == object.UnknownSize:
		whole[0].To = semantics.Open
	case o.Status == http.StatusOK && r.Method == http.MethodGet && o.Size > 0:
		requested := semantics.ParseRange(r.Header.Get("Range"))
		if requested == nil || !semantics.RangeApplies(r.Header, o.Header) {
			break
		}
		if spans, ok := semantics.Resolve(requested, o.Size); ok && spans == nil {
			return http.StatusRequestedRangeNotSatisfiable, nil
		} else if ok {
			return http.StatusPartialContent, spans
		}
	}
	return o.Status, whole
}

// describe sets the fields that depend on the parts. For a multipart body it
// returns the text before each part, and that after the last.
func describe(h http.Header, o *object.Object, status int, spans []semantics.Span) (separators []string) {
	if h["Content-Type"] == nil {
		h["Content-Type"] = nil // or net/http guesses one
	}
	length := o.Size
	switch {
	case status == http.StatusNotModified:
		return nil
	case status == http.StatusRequestedRangeNotSatisfiable && o.Status == http.StatusOK:
		// The object's lifetime and type are not those of this error.
		for _, name := range []string{"Cache-Control", semantics.TargetedField, "Expires", "Content-Encoding"} {
			delete(h, name)
		}
		h.Set("Content-Range", fmt.Sprintf("bytes */%d", o.Size))
		length = 0
	case status == http.StatusPartialContent && len(spans) == 1:
		h.Set("Content-Range", spans[0].ContentRange(o.Size))
		if o.Size != object.UnknownSize || !endless(spans[0]) {
			length = spans[0].Len()
		}
	case status == http.StatusPartialContent:
		boundary, partType := rand.Text(), ""
		if t := h.Get("Content-Type"); t != "" {
			partType = "Content-Type: " + t + "\r\n"
		}
		h.Set("Content-Type", "multipart/byteranges; boundary="+boundary)
		length = 0
		// The first boundary follows a line end too, as from nginx and Apache: zsync finds none without it.
		for _, s := range spans {
			fields := partType + "Content-Range: " + s.ContentRange(o.Size)
			separators = append(separators, "\r\n--"+boundary+"\r\n"+fields+"\r\n\r\n")
			length += s.Len()
		}
		separators = append(separators, "\r\n--"+boundary+"--\r\n")
		for _, text := range separators {
			length += int64(len(text))
		}
	}
	if length != object.UnknownSize && status != http.StatusNoContent {
		h["Content-Length"] = []string{strconv.FormatInt(length, 10)}
	}
	return separators
}

func sendAll(w io.Writer, body *fetch.Reader, spans []semantics.Span, separators []string) error {
	for i := range len(spans) + 1 {
		if separators != nil {
			if _, err := io.WriteString(w, separators[i]); err != nil {
				return err
			}
		}
		if i < len(spans) {
			if err := body.Send(spans[i]); err != nil {
				return err
			}
		}
	}
	return nil
}
