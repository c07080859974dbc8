package state

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
)

const (
	// callTimeout bounds a request, over all members and tries. It outlasts an
	// election among them.
	callTimeout = 10 * time.Second
	// nextMember is how long one member has before another is asked as well.
	nextMember = 200 * time.Millisecond
	// firstTry is how long a try lasts at first. etcd drops requests without a word
	// when its leader changes.
	firstTry = time.Second
)

// members has a client for each endpoint. One client for all would take them in
// turn, including a member that is frozen or cut off from the others.
type members struct {
	endpoints []string
	clients   []*clientv3.Client
	preferred atomic.Int32 // the last to answer
}

func dialMembers(config Etcd) (*members, error) {
	retry := backoff.Config{BaseDelay: nextMember, Multiplier: 2, MaxDelay: 2 * time.Second}
	options := []grpc.DialOption{
		grpc.WithNoProxy(), grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: callTimeout}),
	}
	if config.Dial != nil {
		options = append(options, grpc.WithContextDialer(config.Dial))
	}
	m := &members{endpoints: config.Endpoints}
	for _, endpoint := range config.Endpoints {
		client, err := clientv3.New(clientv3.Config{
			Endpoints: []string{endpoint}, TLS: config.TLS, DialOptions: options, Logger: zap.NewNop(),
			DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 5 * time.Second,
		})
		if err != nil {
			return nil, errors.Join(fmt.Errorf("etcd: %w", err), m.Close())
		}
		m.clients = append(m.clients, client)
	}
	return m, nil
}

func (m *members) Close() (err error) {
	for _, client := range m.clients {
		err = errors.Join(err, client.Close())
	}
	return err
}

// ask returns the first answer of any member. The request may be carried out
// several times, even after ask has returned, and must be harmless then.
func ask[T any](ctx context.Context, m *members, request func(context.Context, *clientv3.Client) (T, error),
) (answer T, _ error) {
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), callTimeout)
	defer cancel()
	var refusal atomic.Pointer[error]
	answers, first := make(chan T, len(m.clients)), int(m.preferred.Load())
	for attempt := range m.clients {
		member := (first + attempt) % len(m.clients)
		go func() {
			pause := time.Duration(attempt) * nextMember
			for limit := firstTry; sleep(ctx, pause); pause = nextMember {
				try, stop := context.WithTimeout(ctx, limit)
				answer, err := request(try, m.clients[member])
				late := try.Err() != nil
				stop()
				switch {
				case err == nil:
					m.preferred.Store(int32(member))
					answers <- answer
					return
				case late:
					limit *= 2
				default:
					refusal.Store(&err)
				}
			}
		}()
	}
	select {
	case answer = <-answers:
		return answer, nil
	case <-ctx.Done():
		if err := refusal.Load(); err != nil {
			return answer, fmt.Errorf("etcd at %v: %w", m.endpoints, *err)
		}
		return answer, fmt.Errorf("etcd at %v does not answer: %w", m.endpoints, context.Cause(ctx))
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
