package h2

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// randomFrames are mostly in order, so that the odd one meets streams in every state.
func randomFrames(random *rand.Rand) []byte {
	var out, fields bytes.Buffer
	f, coder := http2.NewFramer(&out, nil), hpack.NewEncoder(&fields)
	f.AllowIllegalWrites = true
	sometimes := func() bool { return random.IntN(3) == 0 }
	number := func() uint32 { return []uint32{0, 1, 100, 20_000, 70_000, 70_000, largeWindow}[random.IntN(7)] }
	next := uint32(1)
	for range random.IntN(24) {
		id := next - 2*uint32(min(1+random.IntN(3), int(next/2)))
		switch random.IntN(12) {
		case 0, 1, 2, 3:
			path := fmt.Sprint("/", number())
			pairs := []string{":method", "GET", ":scheme", "https", ":authority", "a", ":path", path}
			extra := [][]string{nil, nil, nil, {"content-length", "3"}, {"expect", "100-continue"}, {"a", "b\nc"}}
			pairs = append(pairs, extra[random.IntN(len(extra))]...)
			for fields.Reset(); len(pairs) > 0; pairs = pairs[2:] {
				_ = coder.WriteField(hpack.HeaderField{Name: pairs[0], Value: pairs[1]})
			}
			split := sometimes()
			header := http2.HeadersFrameParam{StreamID: next, EndStream: !sometimes(), EndHeaders: !split}
			header.BlockFragment = fields.Bytes()
			if split {
				header.BlockFragment = fields.Next(2)
			}
			_ = f.WriteHeaders(header)
			if split {
				_ = f.WriteContinuation(next, true, fields.Bytes())
			}
			next += 2
		case 4, 5:
			_ = f.WriteDataPadded(id, sometimes(), []byte("abc"), make([]byte, random.IntN(3)))
		case 6:
			_ = f.WriteRSTStream(id, http2.ErrCodeCancel)
		case 7:
			_ = f.WriteWindowUpdate(id, number())
		case 8, 9:
			_ = f.WriteWindowUpdate(0, 1+number()%80_000)
		case 10:
			_ = f.WriteSettings(http2.Setting{ID: http2.SettingID(1 + 3*random.IntN(2)), Val: number()})
		default:
			_ = f.WriteRawFrame(http2.FrameType(random.IntN(11)), http2.Flags(random.IntN(64)), id, make([]byte, 8))
		}
	}
	return out.Bytes()
}

const maxFuzzBody = 100_000

// answerWithPattern sends as many bytes as the path says, after it has checked what no handler may be given.
func answerWithPattern(t *testing.T) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if strings.ContainsAny(r.Method+r.Host+r.RequestURI, " \r\n\x00") {
			t.Errorf("the handler is given %q %q %q", r.Method, r.Host, r.RequestURI)
		}
		for name, values := range r.Header {
			if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(strings.Join(values, "")) {
				t.Errorf("the handler is given the field %q: %q", name, values)
			}
		}
		uploaded, err := io.Copy(io.Discard, r.Body)
		if err == nil && r.ContentLength >= 0 && uploaded != r.ContentLength {
			t.Errorf("an upload of %d bytes has declared %d", uploaded, r.ContentLength)
		}
		var size uint
		_, _ = fmt.Sscanf(r.URL.Path, "/%d", &size)
		_, _ = w.Write(patternBody[:min(size, maxFuzzBody)])
	}
}

var patternBody = body(33)

// checkReplies reads until the server closes, and checks that each stream is a response in the making.
func checkReplies(t *testing.T, from io.Reader) {
	f := http2.NewFramer(nil, from)
	f.ReadMetaHeaders = hpack.NewDecoder(headerTable, nil)
	f.ReadMetaHeaders.SetAllowedMaxDynamicTableSize(largeWindow)
	type progress struct {
		begun, ended bool
		bytes        int
	}
	streams := map[uint32]progress{}
	for {
		frame, err := f.ReadFrame()
		if err == io.EOF || err == io.ErrUnexpectedEOF { //nolint:errorlint // the framer wraps neither
			return
		} else if err != nil {
			t.Errorf("the server has sent a malformed frame: %v", err)
			return
		}
		id := frame.Header().StreamID
		s := streams[id]
		switch frame := frame.(type) {
		case *http2.MetaHeadersFrame:
			if s.begun || s.ended {
				t.Errorf("stream %d has a second header", id)
			}
			s.begun, s.ended = frame.PseudoValue("status") != "100", frame.StreamEnded()
		case *http2.DataFrame:
			if !s.begun || s.ended || !bytes.HasPrefix(patternBody[s.bytes:], frame.Data()) {
				t.Errorf("stream %d has wrong data after %+v", id, s)
				return
			}
			s.bytes, s.ended = s.bytes+len(frame.Data()), frame.StreamEnded()
		case *http2.RSTStreamFrame:
			s.ended = true
		}
		streams[id] = s
	}
}

// FuzzFrames sends any bytes after the preface. The server must send only well-formed responses with the
// right bytes. The bubble fails the test at a goroutine that is left.
func FuzzFrames(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		f.Add(randomFrames(random))
	}
	f.Fuzz(func(t *testing.T, frames []byte) {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			defer near.Close()
			s, stop := newServer(t, answerWithPattern(t))
			defer stop()
			go s.Serve(plainTransport{far}, &http.Request{})
			go func() {
				_, _ = io.WriteString(near, http2.ClientPreface)
				_ = http2.NewFramer(near, nil).WriteSettings()
				_, _ = near.Write(frames)
				time.Sleep(time.Second)
				stop() // or an upload that never ends would be waited for
				time.Sleep(3 * patience)
				_ = far.SetReadDeadline(time.Now())
			}()
			checkReplies(t, near)
			near.Close()
			time.Sleep(4 * patience)
		})
	})
}
