package controlplane

import (
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"huecache/internal/cache/agent"
	"huecache/internal/control/status"
	"huecache/internal/dataplane/steer"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/pki"
)

func (r *rig) issuer() func(role pki.Role, name string) pki.Config {
	authority, err := pki.OpenAuthority(r.TempDir())
	r.must(err)
	return func(role pki.Role, name string) pki.Config {
		file, err := authority.Issue(pki.Identity{Role: role, Name: name}, time.Hour)
		r.must(err)
		return pki.Config{Cert: file}
	}
}

func TestEveryChannelProvesWhoIsAtEachEnd(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 2)
	issue := r.issuer()
	r.config.Cert, r.config.Insecure = issue(pki.Controller, "main").Cert, false
	asSwitch := func(name string) grpc.ServerOption {
		option, err := issue(pki.Switch, name).ServerOption("switch:9559", pki.Controller)
		r.must(err)
		return option
	}
	for id := 1; id <= 2; id++ {
		r.startSwitch(id, steer.NewMemory(10), asSwitch(nodeName(id)))
		r.startCache(id, agent.Config{Security: issue(pki.Cache, nodeName(id))})
	}
	r.start().place(map[int][]int{1: {2}})
	r.expectRoute(1, 1, steer.Content, 2)

	report := func(security pki.Config, names ...string) error {
		conn, err := nodeapi.Connect(controllerAddress, pki.Controller, security, r.dial)
		r.must(err)
		defer conn.Close()
		stream, err := nodeapi.NewControllerClient(conn).Attach(r.ctx)
		for _, name := range names {
			if err == nil {
				_ = stream.Send(&nodeapi.Report{Node: name})
			}
		}
		for err == nil {
			_, err = stream.Recv()
		}
		return err
	}
	for name, c := range map[string]struct {
		err  error
		want codes.Code
	}{
		"as another node":         {report(issue(pki.Cache, "n1"), "n2"), codes.PermissionDenied},
		"as an operator":          {report(issue(pki.Admin, "n2"), "n2"), codes.PermissionDenied},
		"as an unknown node":      {report(issue(pki.Cache, "n9"), "n9"), codes.NotFound},
		"without TLS":             {report(pki.Config{Insecure: true}, "n2"), codes.Unavailable},
		"under another authority": {report(r.issuer()(pki.Cache, "n2"), "n2"), codes.Unavailable},
		"as another in mid-session": {func() error {
			r.caches[1].stop()
			return report(issue(pki.Cache, "n1"), "n1", "n2")
		}(), codes.PermissionDenied},
	} {
		if grpcstatus.Code(c.err) != c.want {
			t.Errorf("reporting %s: %v", name, c.err)
		}
	}

	var s status.Status
	operator := nodeapi.Operator{
		Controllers: []string{"absent", controllerAddress}, Security: issue(pki.Admin, "main"), Dial: r.dial,
	}
	if err := operator.Status(r.ctx, &s); err != nil || s.Nodes[1].State != "up" {
		t.Errorf("%v: %+v", err, s.Nodes)
	}
	operator.Security = issue(pki.Cache, "n1")
	if err := operator.Status(r.ctx, &s); err == nil || !strings.Contains(err.Error(), "admin") {
		t.Errorf("a cache read the status: %v", err)
	}

	r.switches[2].stop()
	wrong := r.startSwitch(2, steer.NewMemory(10), asSwitch("n1"))
	r.until("a switch with another's name is refused", func() bool {
		return strings.Contains(r.Status().Nodes[1].Switch, "answers as")
	})
	if wrong.writes.Load() != 0 {
		t.Error("it was written to")
	}
}
