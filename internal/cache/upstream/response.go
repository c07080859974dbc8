package upstream

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/textproto"
	"slices"
	"strings"

	"huecache/internal/cache/semantics"
)

const defaultMaxHeader = 1 << 20

// ErrLongHeader says that a response has more bytes of fields than the transport takes.
var ErrLongHeader = errors.New("the response's header is too long")

// readResponse is http.ReadResponse with a bound on the header, and with more transfer codings.
// It takes the sloppy headers that browsers take.
func readResponse(from *bufio.Reader, request *http.Request, limit int64) (*http.Response, error) {
	buffered, _ := from.Peek(from.Buffered())
	if end := bytes.Index(buffered, []byte("\r\n\r\n")); end >= 0 {
		header := buffered[:end+len("\r\n\r\n")]
		if response := parseUsual(string(header), request); response != nil {
			_, err := from.Discard(len(header))
			response.Body = io.NopCloser(&sizedReader{from: from, left: response.ContentLength})
			return response, err
		}
		if _, codings := cutCodings(header); codings == nil && regular(header) {
			return http.ReadResponse(from, request)
		}
	}
	header, err := readHeader(from, cmp.Or(limit, defaultMaxHeader))
	if err != nil {
		return nil, err
	}
	sloppy, private := !regular(header), false
	if sloppy {
		header, private = tidy(header)
	}
	header, codings := cutCodings(header)
	// What this reader takes beyond the response is stray, since no other has been asked for.
	response, err := http.ReadResponse(bufio.NewReader(io.MultiReader(bytes.NewReader(header), from)), request)
	if err != nil {
		return nil, err
	}
	if private {
		semantics.MakePrivate(response.Header)
	}
	// The server may have meant the body to end elsewhere, and its rest must not pass for the next response.
	response.Close = response.Close || sloppy || codings != nil
	if response.Body == http.NoBody || codings == nil {
		return response, nil
	}
	return response, decode(response, codings)
}

func readHeader(from *bufio.Reader, limit int64) (header []byte, err error) {
	for !bytes.HasSuffix(header, []byte("\n\r\n")) && !bytes.HasSuffix(header, []byte("\n\n")) {
		line, err := from.ReadSlice('\n')
		header = append(header, line...)
		if int64(len(header)) > limit {
			return nil, ErrLongHeader
		}
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return nil, err
		}
	}
	return header, nil
}

func fieldValue(line []byte, name string) (string, bool) {
	if len(line) <= len(name) || line[len(name)] != ':' || !bytes.EqualFold(line[:len(name)], []byte(name)) {
		return "", false
	}
	return strings.ToLower(textproto.TrimString(string(line[len(name)+1:]))), true
}

// cutCodings returns transfer codings that net/http would refuse, and the header without
// them and without the length that they override. Any other header is returned as it is.
func cutCodings(header []byte) (rest []byte, codings []string) {
	for line := range bytes.Lines(header) {
		if value, ok := fieldValue(line, "Transfer-Encoding"); ok {
			codings = slices.AppendSeq(codings, semantics.Members([]string{value}))
		}
	}
	if len(codings) == 0 || len(codings) == 1 && codings[0] == "chunked" {
		return header, nil
	}
	for line := range bytes.Lines(header) {
		_, coded := fieldValue(line, "Transfer-Encoding")
		// Under the obsolete "identity", a length is the only sign of a cut.
		if _, length := fieldValue(line, "Content-Length"); !coded && (!length || slices.Equal(codings, identity)) {
			rest = append(rest, line...)
		}
	}
	return rest, codings
}

var identity = []string{"identity"}

// decode undoes the codings of a body that is read up to the connection's end (RFC 9112 section 6.3).
// A name that is not registered stands for no change that a recipient could know of. The response
// keeps only the codings that mark their own end, without which a cut would go unnoticed.
func decode(response *http.Response, codings []string) (err error) {
	var body io.Reader = response.Body
	for _, coding := range slices.Backward(codings) {
		switch strings.TrimPrefix(coding, "x-") {
		case "chunked":
			body = httputil.NewChunkedReader(body)
		case "gzip":
			body, err = gzip.NewReader(body)
		case "deflate":
			body, err = zlib.NewReader(body)
		case "compress", "br", "zstd":
			err = fmt.Errorf("the transfer coding %s is not supported", coding)
		default:
			continue
		}
		if err != nil {
			return err
		}
		response.TransferEncoding = append(response.TransferEncoding, coding)
	}
	response.Body = io.NopCloser(body)
	return nil
}
