package inspect

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer/model"
)

// The service's requests and answers are JSON in a BytesValue.
const serviceName = "huecache.Inspect"

// ErrUnsupported is the answer of a switch of an earlier release, or of one without that state.
var ErrUnsupported = errors.New("this switch does not serve its changes and pins")

// Trial is a frame to try, and the content address in it, if it has one.
type Trial struct {
	Frame       []byte
	Destination *address.Content
}

// Outcome is the answer to a Trial.
type Outcome struct {
	model.Result
	// Changes are those that concern the destination.
	Changes  []Change
	NextHops []NextHop
}

// Register adds the service to a server.
func Register(server *grpc.Server, target Target) {
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: serviceName,
		Methods: []grpc.MethodDesc{
			method("Changes", func(struct{}) ([]Change, error) { return target.Changes(), nil }),
			method("Pins", func(struct{}) ([]Pin, error) { return target.Pins() }),
			method("Try", func(t Trial) (Outcome, error) { return Try(target, t) }),
		},
	}, nil)
}

// Try runs a trial on a target.
func Try(target Target, t Trial) (Outcome, error) {
	result, err := target.Try(t.Frame)
	if err != nil {
		return Outcome{}, err
	}
	outcome := Outcome{Result: result, NextHops: target.NextHops()}
	if t.Destination != nil {
		unconcerned := func(c Change) bool { return !c.Concerns(*t.Destination) }
		outcome.Changes = slices.DeleteFunc(target.Changes(), unconcerned)
	}
	return outcome, nil
}

func method[Request, Answer any](name string, serve func(Request) (Answer, error)) grpc.MethodDesc {
	handle := func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		var in wrapperspb.BytesValue
		if err := decode(&in); err != nil {
			return nil, err
		}
		var request Request
		if err := json.Unmarshal(in.Value, &request); err != nil {
			return nil, status.Error(codes.InvalidArgument, err.Error())
		}
		answer, err := serve(request)
		if err != nil {
			return nil, err
		}
		out, err := json.Marshal(answer)
		return wrapperspb.Bytes(out), err
	}
	return grpc.MethodDesc{MethodName: name, Handler: handle}
}

// Client calls the service over a connection to a switch.
type Client struct{ Conn grpc.ClientConnInterface }

// Changes returns the changes in force, by table, class and key.
func (c Client) Changes(ctx context.Context) ([]Change, error) {
	changes, err := call[[]Change](ctx, c, "Changes", struct{}{})
	SortChanges(changes)
	return changes, err
}

// SortChanges orders changes by table, class and key.
func SortChanges(changes []Change) {
	slices.SortFunc(changes, func(a, b Change) int {
		return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(a.Class, b.Class), cmp.Compare(a.Key, b.Key))
	})
}

// Pins returns the pins that still steer.
func (c Client) Pins(ctx context.Context) ([]Pin, error) {
	return call[[]Pin](ctx, c, "Pins", struct{}{})
}

// Try has the switch run a trial.
func (c Client) Try(ctx context.Context, t Trial) (Outcome, error) {
	return call[Outcome](ctx, c, "Try", t)
}

func call[Answer any](ctx context.Context, c Client, name string, request any) (answer Answer, _ error) {
	in, err := json.Marshal(request)
	if err != nil {
		return answer, err
	}
	var out wrapperspb.BytesValue
	err = c.Conn.Invoke(ctx, "/"+serviceName+"/"+name, wrapperspb.Bytes(in), &out)
	if status.Code(err) == codes.Unimplemented {
		return answer, ErrUnsupported
	}
	if err != nil {
		return answer, fmt.Errorf("inspect the switch: %s", status.Convert(err).Message())
	}
	err = json.Unmarshal(out.Value, &answer)
	return answer, err
}
