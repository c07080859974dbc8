//go:build linux

package testbed

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"os/exec"
	"strings"

	"huecache/internal/lab"
	"huecache/internal/measure/rig"
	"huecache/internal/poll"
)

// plainFetch is a request by an unmodified client, whose resolver has given it server.
type plainFetch struct {
	from   *lab.Host
	host   string
	server netip.Addr
	port   int
	object rig.Object
}

func (f plainFetch) args() []string {
	server := netip.AddrPortFrom(f.server, uint16(f.port))
	return []string{
		"--connect-to", "::" + server.String(), fmt.Sprintf("http://%s:%d%s", f.host, f.port, f.object.Path),
	}
}

// try checks the body, the sender's address, and what the cache that should take
// the flow says in Cache-Status. With want empty, no cache may have seen it.
func (s *interception) try(ctx context.Context, f plainFetch, want string, flags ...string) error {
	got, err := s.curl(ctx, f.from, append(flags, f.args()...)...)
	if err != nil {
		return err
	}
	if got.status != "200" || got.sender != f.server.String() {
		return fmt.Errorf("%s answered %s to a request for %s", got.sender, got.status, f.server)
	}
	at := s.near
	if f.host == wholeSiteName {
		at = s.far
	}
	return errors.Join(f.object.Check(bytes.NewReader(got.body)), got.passed(at, want))
}

func (s *interception) expect(ctx context.Context, figure string, f plainFetch, want string) {
	s.count(figure, s.try(ctx, f, want))
}

// await repeats a request, uncounted, until the switches treat it as wanted.
func (s *interception) await(ctx context.Context, f plainFetch, want string) error {
	return poll.Until(ctx, patience, func() error { return s.try(ctx, f, want, "--max-time", "1") })
}

type curled struct {
	body                        []byte
	status, sender, cacheStatus string
}

func (s *interception) curl(ctx context.Context, from *lab.Host, args ...string) (got curled, err error) {
	const report = "%{stderr}%{http_code}\n%{remote_ip}\n%header{cache-status}"
	cmd := exec.CommandContext(ctx, s.curlPath,
		append([]string{"--disable", "-sS", "--max-time", "60", "--write-out", report}, args...)...)
	var stdout, stderr bytes.Buffer
	// An empty environment keeps the user's own proxy out of it.
	cmd.Stdout, cmd.Stderr, cmd.Env = &stdout, &stderr, []string{}
	err = from.Run(cmd)
	lines := strings.Split(stderr.String(), "\n")
	if err != nil || len(lines) != 3 {
		return got, fmt.Errorf("curl %s: %s", strings.Join(args, " "), lines[0])
	}
	return curled{stdout.Bytes(), lines[0], lines[1], lines[2]}, nil
}

// passed checks the last member of Cache-Status, which is the nearest cache's.
func (c curled) passed(at *node, want string) error {
	members := strings.Split(c.cacheStatus, ", ")
	last := members[len(members)-1]
	name, _, _ := strings.Cut(last, ";")
	name, _ = url.PathUnescape(strings.Trim(name, `"`))
	if want == "" && last == "" || want != "" && name == at.name && strings.Contains(last, want) {
		return nil
	}
	return fmt.Errorf("the Cache-Status is %q, where %q was expected of %s", c.cacheStatus, want, at.name)
}
