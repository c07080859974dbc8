package upstream

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// piped returns a transport whose connections, numbered from 1, are each served by a function.
func piped(t *testing.T, serve func(number int, c net.Conn)) *Transport {
	dialled := 0
	transport := &Transport{Standard: &http.Transport{
		MaxIdleConns: 8, MaxIdleConnsPerHost: 8, IdleConnTimeout: time.Minute, ResponseHeaderTimeout: 30 * time.Second,
		MaxResponseHeaderBytes: 16 << 10,
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			near, far := net.Pipe()
			dialled++
			go func(number int) {
				defer far.Close()
				serve(number, far)
			}(dialled)
			return near, nil
		},
	}}
	t.Cleanup(transport.CloseIdleConnections)
	return transport
}

// eachRequest answers each request of a connection with the text that a function returns, and ends at "".
func eachRequest(answer func(connection int, r *http.Request) string) func(int, net.Conn) {
	return func(number int, c net.Conn) {
		for from := bufio.NewReader(c); ; {
			r, err := http.ReadRequest(from)
			if err != nil {
				return
			}
			_, _ = io.Copy(io.Discard, r.Body)
			text := answer(number, r)
			if text == "" {
				return
			}
			_, _ = io.WriteString(c, text)
		}
	}
}

// numbered answers with the status and the field that the request names, and with the connection's number.
func numbered(connection int, r *http.Request) string {
	return fmt.Sprintf("HTTP/1.1 %s X\r\n%s\r\nContent-Length: 1\r\n\r\n%d",
		r.URL.Path[1:], strings.Join(append(r.Header["Answer"], "A: b"), "\r\n"), connection)
}

// send returns the body of the response, or the error.
func send(ctx context.Context, t *Transport, method, path string, fields ...string) string {
	r, _ := http.NewRequestWithContext(ctx, method, "http://origin.test"+path, nil)
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		r.Header.Add(name, value)
	}
	response, err := t.RoundTrip(r)
	if err != nil {
		return "error: " + err.Error()
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return "error: " + err.Error()
	}
	return string(body)
}

func want(t *testing.T, what, got, wanted string) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %q, want %q", what, got, wanted)
	}
}

func TestOnlyACleanExchangeLeavesItsConnectionForTheNext(t *testing.T) {
	for field, next := range map[string]string{
		"Other: none": "1", "Connection: close": "2", "Persistent-Auth: true": "2", "no field": "2",
		"Transfer-Encoding: identity": "2",
	} {
		synctest.Test(t, func(t *testing.T) {
			transport := piped(t, eachRequest(numbered))
			want(t, field, send(t.Context(), transport, "GET", "/200", "Answer: "+field), "1")
			want(t, "after "+field, send(t.Context(), transport, "GET", "/200"), next)
		})
	}
}

func TestABodyThatAServerMayOverlookEndsTheConnection(t *testing.T) {
	for method, next := range map[string]string{"POST": "1", "GET": "2", "DELETE": "2"} {
		synctest.Test(t, func(t *testing.T) {
			transport := piped(t, eachRequest(numbered))
			r, _ := http.NewRequest(method, "http://origin.test/200", strings.NewReader("GET /half HTTP/1.1\r\nA: "))
			response, err := transport.RoundTrip(r)
			if err != nil {
				t.Fatal(err)
			}
			_, _ = io.Copy(io.Discard, response.Body)
			response.Body.Close()
			want(t, "after "+method, send(t.Context(), transport, "GET", "/200"), next)
		})
	}
}

// A server's idle timeout can end just as a request arrives.
func TestARequestThatMeetsTheCloseOfAnIdleConnectionIsNotLost(t *testing.T) {
	for _, method := range []string{"GET", "PUT", "POST"} {
		synctest.Test(t, func(t *testing.T) {
			lastUsed := map[int]time.Time{}
			transport := piped(t, eachRequest(func(connection int, r *http.Request) string {
				if last, used := lastUsed[connection]; used && time.Since(last) >= time.Second {
					return ""
				}
				lastUsed[connection] = time.Now()
				return numbered(connection, r)
			}))
			send(t.Context(), transport, method, "/200")
			want(t, method+" at once", send(t.Context(), transport, method, "/200"), "1")
			time.Sleep(time.Second)
			want(t, method+" a second later", send(t.Context(), transport, method, "/200"), "2")
		})
	}
}

func TestAnUnsafeRequestIsNeverSentTwice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		posts := 0
		transport := piped(t, eachRequest(func(connection int, r *http.Request) string {
			if r.Method == "POST" {
				posts++
				return ""
			}
			return numbered(connection, r)
		}))
		send(t.Context(), transport, "GET", "/200")
		want(t, "the answer", send(t.Context(), transport, "POST", "/200"), "error: EOF")
		want(t, "requests", fmt.Sprint(posts), "1")
	})
}

func TestALoginHasItsConnectionToItselfUntilItSucceeds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const login = "Authorization: Negotiate token"
		transport := piped(t, eachRequest(numbered))
		alice, bob, anyone := ForClient(t.Context(), "alice"), ForClient(t.Context(), "bob"), t.Context()
		want(t, "a plain request", send(alice, transport, "GET", "/401"), "1")
		want(t, "the first step", send(alice, transport, "GET", "/401", login), "2")
		want(t, "another client's", send(bob, transport, "GET", "/401", login), "3")
		want(t, "an unknown client's", send(anyone, transport, "GET", "/401", login), "4")
		want(t, "and its next", send(anyone, transport, "GET", "/401", login), "5")
		time.Sleep(2 * time.Second)
		want(t, "the second step", send(alice, transport, "POST", "/200", login), "2")
		want(t, "the next login", send(alice, transport, "GET", "/200", login), "6")
		time.Sleep(loginPause)
		want(t, "a late second step", send(bob, transport, "GET", "/200", login), "7")
		want(t, "a login of one request", send(bob, transport, "GET", "/200", "Authorization: Basic bob"), "1")
	})
}

func TestASilentServerAndAnEndlessHeaderAreGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		silent := piped(t, func(_ int, c net.Conn) { _, _ = io.Copy(io.Discard, c) })
		want(t, "a silent server", send(t.Context(), silent, "GET", "/"), "error: read pipe: i/o timeout")
		ctx, cancel := context.WithTimeoutCause(t.Context(), time.Second, errors.New("the cause"))
		defer cancel()
		want(t, "a cancelled request", send(ctx, silent, "GET", "/"), "error: the cause")
		long := piped(t, eachRequest(func(int, *http.Request) string {
			return "HTTP/1.1 200 OK\r\n" + strings.Repeat("A: b\r\n", 5000)
		}))
		want(t, "an endless header", send(t.Context(), long, "GET", "/"), "error: "+ErrLongHeader.Error())
	})
}

func TestDeadAddressesDelayOneConnectionALittle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var tried []string
		d := &Dialer{
			Resolve: func(_ context.Context, host string) (found []netip.Addr, _ error) {
				for _, text := range strings.Fields(map[string]string{
					"mixed": "192.0.2.1 192.0.2.2 192.0.2.3 2001:db8::1", "refusing": "192.0.2.2",
				}[host]) {
					found = append(found, netip.MustParseAddr(text))
				}
				return found, nil
			},
			Dial: func(ctx context.Context, _, addr string) (net.Conn, error) {
				mu.Lock()
				tried = append(tried, addr)
				mu.Unlock()
				switch addr {
				case "192.0.2.2:80":
					return nil, errors.New("refused")
				case "192.0.2.3:80":
					near, _ := net.Pipe()
					return near, nil
				}
				<-ctx.Done()
				return nil, ctx.Err()
			},
		}
		dial := func(host string) string {
			start := time.Now()
			_, err := d.DialContext(t.Context(), "tcp", host+":80")
			synctest.Wait()
			defer func() { tried = nil }()
			return fmt.Sprint(tried, " ", time.Since(start), " ", err)
		}
		want(t, "the first", dial("mixed"), "[192.0.2.1:80 [2001:db8::1]:80 192.0.2.2:80 192.0.2.3:80] 500ms <nil>")
		want(t, "the second", dial("mixed"), "[192.0.2.3:80] 0s <nil>")
		want(t, "only a dead one", dial("refusing"), "[192.0.2.2:80] 0s refused")
		want(t, "none", dial("unknown"), "[] 0s dial tcp: lookup unknown: no address")
	})
}

func TestConnectionBeyondTheIdleLimitIsClosedAndCounted(t *testing.T) {
	transport := piped(t, eachRequest(numbered))
	full := 0
	transport.Standard.MaxIdleConnsPerHost, transport.Full = 0, func() { full++ }
	want(t, "the first connection", send(t.Context(), transport, "GET", "/200"), "1")
	want(t, "the second connection", send(t.Context(), transport, "GET", "/200"), "2")
	if full != 2 {
		t.Errorf("the limit was reached %d times", full)
	}
}

func TestUploadsCanHaveConnectionsOfTheirOwn(t *testing.T) {
	transport := piped(t, eachRequest(numbered))
	transport.SeparateUploads = true
	want(t, "a GET", send(t.Context(), transport, "GET", "/200"), "1")
	want(t, "a POST", send(t.Context(), transport, "POST", "/200"), "2")
	want(t, "the next GET", send(t.Context(), transport, "GET", "/200"), "1")
}
