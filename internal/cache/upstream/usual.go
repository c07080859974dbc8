package upstream

import (
	"bufio"
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Nearly every exchange is a GET that is answered with a body of a stated length. This file writes and reads
// just those, at a third of net/http's cost, and leaves all else to net/http. The tests hold the two to one result.

// isUsualRequest reports whether a request needs nothing of r.Write but the copying of its text.
func isUsualRequest(r *http.Request, uri string) bool {
	isOdd := func(c rune) bool { return c <= ' ' || c > '~' }
	if r.Method != http.MethodGet || r.Body != nil || r.ContentLength != 0 || r.Close || r.TransferEncoding != nil {
		return false
	}
	if r.Host == "" || !httpguts.ValidHostHeader(r.Host) || strings.Contains(r.Host, "%") {
		return false
	}
	if len(r.Header["User-Agent"]) != 1 || strings.ContainsFunc(uri, isOdd) {
		return false
	}
	for name, values := range r.Header {
		if !httpguts.ValidHeaderFieldName(name) || name == "Host" || framesBody(name) || name == "Content-Length" {
			return false
		}
		for _, value := range values {
			if !httpguts.ValidHeaderFieldValue(value) {
				return false
			}
		}
	}
	return true
}

// framesBody reports whether a field other than Content-Length bears on where a body ends.
func framesBody(name string) bool { return name == "Transfer-Encoding" || name == "Trailer" }

// writeRequest is r.Write, but for the order of the fields.
func writeRequest(w *bufio.Writer, r *http.Request) error {
	uri := r.URL.RequestURI()
	if !isUsualRequest(r, uri) {
		return r.Write(w)
	}
	out := append(w.AvailableBuffer(), "GET "...)
	out = append(out, uri...)
	out = append(out, " HTTP/1.1\r\n"...)
	out = appendField(out, "Host", r.Host)
	for name, values := range r.Header {
		if name == "User-Agent" && values[0] == "" { // this stands for none
			continue
		}
		for _, value := range values {
			out = appendField(out, name, value)
		}
	}
	_, err := w.Write(append(out, "\r\n"...))
	return err
}

func appendField(out []byte, name, value string) []byte {
	out = append(out, name...)
	out = append(out, ": "...)
	out = append(out, strings.Trim(value, " \t")...)
	return append(out, "\r\n"...)
}

// usualStatus has the status lines that parseUsual takes.
var usualStatus = map[string]int{
	"HTTP/1.1 200 OK":              http.StatusOK,
	"HTTP/1.1 206 Partial Content": http.StatusPartialContent,
}

// parseUsual is http.ReadResponse for the whole header of a success with a body of a stated
// length, on a connection that stays open. It sets no Body. It returns nil for any other header.
func parseUsual(header string, request *http.Request) *http.Response {
	statusLine, lines, _ := strings.Cut(strings.TrimSuffix(header, "\r\n\r\n"), "\r\n")
	status := usualStatus[statusLine]
	if status == 0 || request.Method != http.MethodGet {
		return nil
	}
	fields := parseFields(lines)
	connection, lengths := fields["Connection"], fields["Content-Length"]
	if len(lengths) != 1 || connection != nil && (len(connection) > 1 || connection[0] != "keep-alive") {
		return nil
	}
	length, err := strconv.ParseUint(lengths[0], 10, 63)
	if err != nil || length == 0 {
		return nil
	}
	return &http.Response{
		Status: strings.TrimPrefix(statusLine, "HTTP/1.1 "), StatusCode: status,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: fields, ContentLength: int64(length), Request: request,
	}
}

// parseFields returns nil if a line is malformed, or is one that net/http would act on.
func parseFields(lines string) http.Header {
	count := strings.Count(lines, "\n") + 1
	fields, values := make(http.Header, count), make([]string, 0, count)
	for line := range strings.SplitSeq(lines, "\r\n") {
		name, value, ok := strings.Cut(line, ":")
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil
		}
		name = http.CanonicalHeaderKey(name)
		if framesBody(name) || name == "Pragma" {
			return nil
		}
		value = strings.Trim(value, " \t")
		if earlier := fields[name]; earlier != nil {
			fields[name] = append(earlier, value)
			continue
		}
		// The fields share one array, and none has room to grow into the next.
		values = append(values, value)
		fields[name] = values[len(values)-1 : len(values) : len(values)]
	}
	return fields
}
