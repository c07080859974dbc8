package origin

import (
	"bufio"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"

	"huecache/internal/inputs/rules"
)

// maxProxyHeader bounds a proxy's answer to CONNECT.
const maxProxyHeader = 16 << 10

// Dial opens the far side of a tunnel, through the rule's proxy if it has one. Without a
// rule, the client has chosen the host.
func (x *Transport) Dial(ctx context.Context, rule *rules.Rule, addr string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, x.config.Timeout)
	defer cancel()
	if rule == nil {
		return x.config.DialUnlisted(ctx, "tcp", addr)
	}
	if rule.Proxy == nil {
		return x.proxied.DialContext(ctx, "tcp", addr)
	}
	conn, err := x.proxied.DialContext(ctx, "tcp", rule.Proxy.Host)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if err := connect(conn, rule.Proxy, addr); err != nil {
		conn.Close()
		return nil, fmt.Errorf("proxy %s: %w", rule.Proxy.Host, err)
	}
	return conn, nil
}

// connect may read past the answer's header, for in TLS the client speaks first.
func connect(conn net.Conn, proxy *url.URL, addr string) error {
	r := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: addr}, Host: addr, Header: http.Header{}}
	if user := proxy.User; user != nil {
		password, _ := user.Password()
		r.Header.Set("Proxy-Authorization",
			"Basic "+base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
	}
	if err := r.Write(conn); err != nil {
		return err
	}
	response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(conn, maxProxyHeader)), r)
	if err == nil && response.StatusCode/100 != 2 {
		err = fmt.Errorf("it answers %d", response.StatusCode)
	}
	return err
}
