package nodeapi

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/inputs/input"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
)

// askTimeout bounds the wait for each controller.
const askTimeout = 10 * time.Second

// Operator puts questions to whichever of its controllers leads.
type Operator struct {
	Controllers []string
	Security    pki.Config
	Dial        Dialer

	extraTime time.Duration // that an answer may take
}

// Status decodes the leader's status into result.
func (o Operator) Status(ctx context.Context, result any) error {
	return o.ask(ctx, result, func(ctx context.Context, c ControllerClient) (*Document, error) {
		return c.Status(ctx, &StatusRequest{})
	})
}

// Explain decodes into result how a URL is steered from a node.
func (o Operator) Explain(ctx context.Context, url, from string, result any) error {
	return o.ask(ctx, result, func(ctx context.Context, c ControllerClient) (*Document, error) {
		return c.Explain(ctx, &ExplainRequest{Url: url, From: from})
	})
}

// ExplainAndFetch is Explain, after which the node also requests the URL.
func (o Operator) ExplainAndFetch(ctx context.Context, url, from string, result any) error {
	o.extraTime = nodeinfo.MaxFetchTime
	return o.ask(ctx, result, func(ctx context.Context, c ControllerClient) (*Document, error) {
		return c.Explain(ctx, &ExplainRequest{Url: url, From: from, Fetch: true})
	})
}

func (o Operator) ask(
	ctx context.Context, result any, call func(context.Context, ControllerClient) (*Document, error),
) error {
	var failures []string
	for _, address := range o.Controllers {
		address = WithPort(address, DefaultPort)
		conn, err := Connect(address, pki.Controller, o.Security, o.Dial)
		if err != nil {
			return err
		}
		attempt, cancel := context.WithTimeout(ctx, askTimeout+o.extraTime)
		document, err := call(attempt, NewControllerClient(conn))
		cancel()
		conn.Close()
		if err == nil {
			return json.Unmarshal(document.Json, result)
		}
		s := status.Convert(err)
		if s.Code() != codes.Unavailable && s.Code() != codes.DeadlineExceeded {
			return fmt.Errorf("%s", input.Printable(s.Message()))
		}
		failures = append(failures, address+": "+input.Printable(s.Message()))
	}
	return fmt.Errorf("no leading controller answers (%s); check --controller, "+
		"and give --cert admin-NAME.pem if it has a certificate", strings.Join(failures, "; "))
}
