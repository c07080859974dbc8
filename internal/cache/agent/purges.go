package agent

import (
	"context"
	"encoding/json"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/cache/peers"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/purgelog"
)

// purgeWatch follows the controller's purge log through its directives.
type purgeWatch struct {
	news    chan struct{} // has a signal while the log may have entries that the node lacks
	changes uint64
}

// note takes a directive. With a controller that does not announce changes, each may mean one.
func (w *purgeWatch) note(d *nodeapi.Directive) {
	if d.Protocol >= nodeinfo.PurgeNewsProtocol && d.PurgeChanges == w.changes {
		return
	}
	w.changes = d.PurgeChanges
	select {
	case w.news <- struct{}{}:
	default:
	}
}

// sharePurges connects a node's purge log, if it has one, to the controller's until ctx ends.
func (a *Agent) sharePurges(ctx context.Context, client nodeapi.ControllerClient, news <-chan struct{}) {
	node, ok := a.node.(interface {
		SharePurges(context.Context, peers.Call, <-chan struct{})
	})
	if !ok {
		return
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	node.SharePurges(ctx, func(ctx context.Context, call purgelog.Message) (reply purgelog.Message, _ error) {
		text, err := json.Marshal(call)
		if err != nil {
			return reply, err
		}
		document, err := client.SharePurges(ctx, &nodeapi.PurgeCall{Node: a.Name, Json: text})
		if status.Code(err) == codes.Unimplemented {
			stop() // an older controller keeps no log
		}
		if err != nil {
			return reply, err
		}
		return reply, json.Unmarshal(document.Json, &reply)
	}, news)
}
