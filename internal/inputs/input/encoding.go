package input

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"regexp"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const utf8Mark = "\xef\xbb\xbf"

var xmlEncoding = regexp.MustCompile(`^\s*<\?xml[^>]*\sencoding\s*=\s*["']([\w.:-]+)["']`)

// decode turns text into UTF-8. What the file says of itself comes before the
// named code page. Unmarked text passes as it is, valid or not: a log may hold
// any bytes, and a reader of names refuses bad ones with their line.
func decode(r io.Reader, codePage string) (io.Reader, error) {
	in := bufio.NewReader(r)
	head, _ := in.Peek(256) // a read error comes again with the next read
	if bytes.HasPrefix(head, []byte(utf8Mark)) {
		_, err := in.Discard(len(utf8Mark))
		return in, err
	}
	if wide := wideEncoding(head); wide != nil {
		return wide.NewDecoder().Reader(in), nil
	}
	// A declaration that can be read as ASCII is not in UTF-16, whatever it says.
	if m := xmlEncoding.FindSubmatch(head); m != nil && !strings.HasPrefix(strings.ToLower(string(m[1])), "utf") {
		codePage = string(m[1])
	}
	if codePage == "" {
		return in, nil
	}
	enc, err := htmlindex.Get(codePage)
	if err != nil {
		return nil, fmt.Errorf("encoding %q is unknown; use a name such as windows-1252, iso-8859-2 or shift_jis",
			codePage)
	}
	return enc.NewDecoder().Reader(in), nil
}

// wideEncoding knows UTF-16 and UTF-32 by their marks, and unmarked UTF-16 by
// the zero half of its ASCII characters.
func wideEncoding(head []byte) encoding.Encoding {
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	mostly := func(half int) bool { return zeros[half] > len(head)/4 && zeros[1-half] <= len(head)/32 }
	switch start := string(head); {
	case strings.HasPrefix(start, "\xff\xfe\x00\x00"), strings.HasPrefix(start, "\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case strings.HasPrefix(start, "\xff\xfe"), strings.HasPrefix(start, "\xfe\xff"), mostly(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case mostly(0):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}

// newlines turns CRLF and a lone CR into LF. Its error sticks.
type newlines struct {
	r       io.Reader
	afterCR bool
	err     error
}

func (l *newlines) Read(p []byte) (n int, _ error) {
	for n == 0 && l.err == nil && len(p) > 0 {
		n, l.err = l.r.Read(p)
		if l.afterCR || bytes.IndexByte(p[:n], '\r') >= 0 {
			n = l.convert(p[:n])
		}
	}
	return n, l.err
}

func (l *newlines) convert(p []byte) (n int) {
	for _, b := range p {
		drop := l.afterCR && b == '\n'
		l.afterCR = b == '\r'
		if l.afterCR {
			b = '\n'
		}
		if !drop {
			p[n] = b
			n++
		}
	}
	return n
}
