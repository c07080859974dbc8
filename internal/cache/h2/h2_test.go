package h2

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

const patience = time.Minute

type plainTransport struct{ net.Conn }

func (t plainTransport) Send(writes func(io.Writer) error) error {
	_ = t.SetWriteDeadline(time.Now().Add(patience))
	return writes(t.Conn)
}

func (t plainTransport) Finish() { t.Close() }

func newServer(t *testing.T, handler http.HandlerFunc) (*Server, context.CancelFunc) {
	closing, stop := context.WithCancel(context.Background())
	return &Server{Handler: handler, Closing: closing, IdleTimeout: patience, MaxHeader: 8 << 10, Recover: func() {
		if cause := recover(); cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // a panic's value
			t.Error(cause)
		}
	}}, stop
}

// serve returns the URL of a server, and net/http's client.
func serve(t *testing.T, handler http.HandlerFunc) (string, *http.Client) {
	s, _ := newServer(t, handler)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			go s.Serve(plainTransport{c}, &http.Request{})
		}
	}()
	transport := &http.Transport{
		Protocols: new(http.Protocols), MaxConnsPerHost: 1, ExpectContinueTimeout: time.Hour,
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 20_000, MaxReceiveBufferPerConnection: 70_000},
	}
	transport.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	return "http://" + l.Addr().String(), &http.Client{Transport: transport, Timeout: time.Minute}
}

func body(seed int) []byte {
	b := make([]byte, seed*seed*97)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(b)
	return b
}

func TestStreamsThatShareSmallWindowsKeepTheirBytes(t *testing.T) {
	url, client := serve(t, func(w http.ResponseWriter, r *http.Request) {
		seed, _ := strconv.Atoi(r.URL.Path[1:])
		rest := body(seed)
		if seed%2 == 0 {
			w.Header().Set("Content-Length", strconv.Itoa(len(rest)))
		}
		if r.Method == http.MethodPost {
			_, _ = io.Copy(w, r.Body)
			return
		}
		for err := error(nil); err == nil && len(rest) > 0; {
			err = w.(*response).WhenWritable(func(room int64) error {
				n, err := w.Write(rest[:min(int(room), len(rest))])
				rest = rest[n:]
				return err
			})
		}
	})
	var clients sync.WaitGroup
	for seed := range 60 {
		clients.Go(func() {
			want := body(seed)
			r, _ := http.NewRequest(http.MethodGet, fmt.Sprint(url, "/", seed), nil)
			if seed%3 == 0 {
				r, _ = http.NewRequest(http.MethodPost, r.URL.String(), bytes.NewReader(want))
			}
			response, err := client.Do(r)
			if err != nil {
				t.Error(err)
				return
			}
			defer response.Body.Close()
			if seed%5 == 4 { // this client leaves, and must not take the connection's window along
				want = want[:len(want)/3]
				response.Body = io.NopCloser(io.LimitReader(response.Body, int64(len(want))))
			}
			if got, err := io.ReadAll(response.Body); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%s %d: %d of %d bytes: %v", r.Method, seed, len(got), len(want), err)
			}
		})
	}
	clients.Wait()
}

func TestAnUploadThatNobodyReadsLeavesRoomForTheNext(t *testing.T) {
	url, client := serve(t, func(w http.ResponseWriter, r *http.Request) {
		n, _ := io.CopyN(io.Discard, r.Body, map[string]int64{"/some": 1, "/all": 1 << 30}[r.URL.Path])
		fmt.Fprint(w, n)
	})
	for _, c := range [][2]string{{"/none", "0"}, {"/some", "1"}, {"/some", "1"}, {"/all", "3000000"}} {
		response, err := client.Post(url+c[0], "", bytes.NewReader(make([]byte, 3_000_000)))
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(response.Body)
		response.Body.Close()
		if string(got) != c[1] || err != nil {
			t.Errorf("%s: %q, %v", c[0], got, err)
		}
	}
}

func TestABrokenBodyDoesNotPassForAWholeOne(t *testing.T) {
	url, client := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/short" {
			w.Header().Set("Content-Length", "5")
		}
		fmt.Fprint(w, "half")
		if r.URL.Path == "/aborted" {
			panic(http.ErrAbortHandler)
		}
	})
	for path, broken := range map[string]bool{"/short": true, "/aborted": true, "/whole": false} {
		response, err := client.Get(url + path)
		if err == nil {
			_, err = io.ReadAll(response.Body)
			response.Body.Close()
		}
		if broken != (err != nil) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestInterimsLongHeadersAndTrailers(t *testing.T) {
	long := strings.Repeat("~", 3*frameSize)
	url, client := serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		got, _ := io.ReadAll(r.Body)
		h := w.Header()
		h["Long"], h["Trailer"], h["Keep-Alive"], h["Split"] = []string{long}, []string{"Sum"}, []string{"1"},
			[]string{"a\r\nb"}
		fmt.Fprint(w, string(got), r.Header["Cookie"], r.Header["Expect"], r.RequestURI)
		h["Sum"], h[http.TrailerPrefix+"Late"] = []string{"1"}, []string{"2"}
	})
	var interims []int
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{
		Got1xxResponse: func(status int, _ textproto.MIMEHeader) error {
			interims = append(interims, status)
			return nil
		},
	})
	r, _ := http.NewRequestWithContext(ctx, http.MethodPut, url+"/a%2fb?c", strings.NewReader("sent"))
	r.Header = http.Header{"Expect": {"100-continue"}, "Cookie": {"a=1; b=2"}}
	response, err := client.Do(r)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	got, err := io.ReadAll(response.Body)
	h := response.Header
	seen := fmt.Sprint(string(got), interims, response.Trailer, h["Keep-Alive"], h["Split"], h.Get("Long") == long, err)
	if want := "sent[a=1; b=2] []/a%2fb?c[103 100] map[Late:[2] Sum:[1]] [] [] true <nil>"; seen != want {
		t.Errorf("got  %s\nwant %s", seen, want)
	}
}

// peer speaks frames over a pipe, in a bubble's time.
type peer struct {
	*http2.Framer
	conn   net.Conn
	stop   context.CancelFunc
	fields bytes.Buffer
	coder  *hpack.Encoder
	ended  chan struct{}

	mu     sync.Mutex
	frames []string
}

func connect(t *testing.T, handler http.HandlerFunc, settings ...http2.Setting) *peer {
	near, far := net.Pipe()
	s, stop := newServer(t, handler)
	p := &peer{Framer: http2.NewFramer(near, near), conn: near, stop: stop, ended: make(chan struct{})}
	p.coder, p.ReadMetaHeaders = hpack.NewEncoder(&p.fields), hpack.NewDecoder(headerTable, nil)
	go func() {
		s.Serve(plainTransport{far}, &http.Request{})
		close(p.ended)
	}()
	t.Cleanup(func() { near.Close(); <-p.ended })
	_, _ = io.WriteString(near, http2.ClientPreface)
	_ = p.WriteSettings(settings...)
	return p
}

func (p *peer) listen() *peer {
	go func() {
		for frame, err := p.ReadFrame(); err == nil; frame, err = p.ReadFrame() {
			var text string
			switch f := frame.(type) {
			case *http2.MetaHeadersFrame:
				text = fmt.Sprint(f.StreamID, ":", f.PseudoValue("status"))
			case *http2.DataFrame:
				text = fmt.Sprintf("%d:%s", f.StreamID, f.Data())
			case *http2.RSTStreamFrame:
				text = fmt.Sprint(f.StreamID, ":", f.ErrCode)
			case *http2.GoAwayFrame:
				text = fmt.Sprint("away:", f.ErrCode)
			default:
				continue
			}
			p.mu.Lock()
			p.frames = append(p.frames, text)
			p.mu.Unlock()
		}
	}()
	return p
}

// request takes names and values, which replace the usual ones or follow them.
func (p *peer) request(id uint32, whole bool, more ...string) {
	pairs := []string{":method", "GET", ":scheme", "https", ":authority", "a", ":path", "/"}
	for i := 0; i < len(pairs) && len(more) > 0; i += 2 {
		if pairs[i] == more[0] {
			pairs[i+1], more = more[1], more[2:]
		}
	}
	p.fields.Reset()
	for pairs = append(pairs, more...); len(pairs) > 0; pairs = pairs[2:] {
		_ = p.coder.WriteField(hpack.HeaderField{Name: pairs[0], Value: pairs[1]})
	}
	_ = p.WriteHeaders(http2.HeadersFrameParam{
		StreamID: id, BlockFragment: p.fields.Bytes(), EndStream: whole, EndHeaders: true,
	})
}

// expect checks what has come since the last call.
func (p *peer) expect(t *testing.T, want string) {
	t.Helper()
	synctest.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	if got := strings.Join(p.frames, " "); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	p.frames = nil
}

func (p *peer) closed() bool {
	synctest.Wait()
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

func say(w http.ResponseWriter, r *http.Request) {
	if _, err := io.ReadAll(r.Body); err == nil {
		w.Header().Set("Content-Length", "5")
		fmt.Fprint(w, "hello")
	}
}

func TestMalformedRequestsReachNoHandlerAndSpareTheConnection(t *testing.T) {
	for _, fields := range [][]string{
		{":path", "/a b"}, {":path", "/?a b"}, {":path", "http://b/"}, {":path", "*"}, {":path", ""},
		{":method", "GET /x"}, {":authority", "a/b"}, {":authority", "u@a"}, {":scheme", "ftp"},
		{"transfer-encoding", "chunked"}, {"te", "gzip"}, {"content-length", "1"}, {"content-length", "+0"},
		{"content-length", "0", "content-length", "1"}, {"a", "b\r\nc: d"}, {"A", "b"},
	} {
		synctest.Test(t, func(t *testing.T) {
			p := connect(t, say).listen()
			p.request(1, true, fields...)
			p.expect(t, "1:PROTOCOL_ERROR")
			p.request(3, true)
			p.expect(t, "3:200 3:hello")
			if t.Failed() {
				t.Logf("after %q", fields)
			}
		})
	}
}

func TestAnUploadMustHaveItsLength(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := connect(t, say).listen()
		for i, want := range []string{"1:PROTOCOL_ERROR", "3:200 3:hello 3:", "5:PROTOCOL_ERROR"} {
			p.request(uint32(2*i+1), false, "content-length", "2")
			_ = p.WriteData(uint32(2*i+1), true, make([]byte, i+1))
			p.expect(t, want)
		}
		p.request(7, true, "a", strings.Repeat("a", 5000), "b", strings.Repeat("a", 5000))
		p.expect(t, "7:431 7:")
	})
}

func TestAStalledStreamIsLeftAndHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := connect(t, say, http2.Setting{ID: http2.SettingInitialWindowSize, Val: 2}).listen()
		p.request(1, true)
		p.expect(t, "1:200 1:he")
		p.request(3, true)
		p.expect(t, "3:200 3:he")
		_ = p.WriteWindowUpdate(3, 10)
		p.expect(t, "3:llo")
		time.Sleep(patience - time.Second)
		_ = p.WriteWindowUpdate(1, 1) // a trickle buys no time
		p.expect(t, "1:l")
		time.Sleep(time.Second)
		p.expect(t, "1:CANCEL")
		time.Sleep(patience)
		p.expect(t, "away:NO_ERROR")
		time.Sleep(linger)
		if !p.closed() {
			t.Error("the idle connection is still open")
		}
	})
}

func TestClosingAnswersWhatHasBeenAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := connect(t, func(w http.ResponseWriter, r *http.Request) { time.Sleep(5 * linger); say(w, r) }).listen()
		p.request(1, true)
		p.expect(t, "")
		p.stop()
		p.expect(t, "away:NO_ERROR")
		p.request(3, true)
		time.Sleep(6 * linger)
		p.expect(t, "1:200 1:hello")
		if !p.closed() {
			t.Error("the connection is still open")
		}
	})
}

func TestResettingStreamsBuysNoMoreHandlers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var started, told atomic.Int32
		p := connect(t, func(_ http.ResponseWriter, r *http.Request) {
			started.Add(1)
			time.Sleep(time.Second)
			if errors.Is(r.Context().Err(), context.Canceled) {
				told.Add(1)
			}
		}).listen()
		go func() {
			for id := uint32(1); id < 4*maxHandlers; id += 2 {
				p.request(id, true)
				_ = p.WriteRSTStream(id, http2.ErrCodeCancel)
			}
		}()
		synctest.Wait()
		if started.Load() != maxHandlers {
			t.Errorf("%d handlers run", started.Load())
		}
		time.Sleep(3 * time.Second)
		if told.Load() != 2*maxHandlers {
			t.Errorf("%d handlers have heard of their resets", told.Load())
		}
	})
}

func TestAClientThatReadsNoRepliesIsLeft(t *testing.T) {
	near, far := net.Pipe()
	defer near.Close()
	s, _ := newServer(t, say)
	go s.Serve(plainTransport{far}, &http.Request{})
	_, err := io.WriteString(near, http2.ClientPreface)
	f, pings := http2.NewFramer(near, nil), 0
	for err = errors.Join(err, f.WriteSettings()); err == nil && pings < 3*maxReplies; pings++ {
		err = f.WritePing(false, [8]byte{})
	}
	if err == nil || pings < maxReplies/2 {
		t.Errorf("after %d pings: %v", pings, err)
	}
}
