package state

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	// pieceBytes is well below etcd's default limit of 1.5 MiB on a request.
	pieceBytes = 512 << 10
	// renewEvery is how often a candidate renews its lease and looks at its key.
	renewEvery = 250 * time.Millisecond
	// revokeTimeout bounds a resignation. Beyond it, the lease runs out instead.
	revokeTimeout = 3 * time.Second
)

// ErrDeposed is the error of a write after its term.
var ErrDeposed = errors.New("this controller no longer leads")

// Etcd says where a shared store is.
type Etcd struct {
	Endpoints []string
	// Prefix separates networks that share one etcd.
	Prefix string
	// Lease is how long a silent leader keeps its place, in whole seconds.
	Lease time.Duration
	TLS   *tls.Config
	Dial  func(ctx context.Context, address string) (net.Conn, error)
	// Queued, if set, is called when a campaign has reached etcd and begins to wait.
	Queued func()
}

type cluster struct {
	Etcd
	*members
}

// OpenEtcd prepares a shared store. It sends nothing before Campaign.
func OpenEtcd(config Etcd) (Store, error) {
	m, err := dialMembers(config)
	if err != nil {
		return nil, err
	}
	return &cluster{config, m}, nil
}

// candidate is a key in etcd that lasts as long as its lease. The oldest leads.
type candidate struct {
	*cluster
	lease   clientv3.LeaseID
	key     string
	created int64 // the key's revision
	// alive ends once the key is gone, or may be.
	alive context.Context
	lose  context.CancelCauseFunc
}

func (c *cluster) Campaign(ctx context.Context) (*Term, error) {
	lease, err := ask(ctx, c.members, func(ctx context.Context, m *clientv3.Client) (clientv3.LeaseID, error) {
		granted, err := m.Grant(ctx, int64(c.Lease/time.Second))
		if err != nil {
			return 0, err
		}
		return granted.ID, nil
	})
	if err != nil {
		return nil, err
	}
	k := &candidate{cluster: c, lease: lease, key: fmt.Sprintf("%s/leader/%x", c.Prefix, lease)}
	// A term outlasts ctx, for the last saves.
	k.alive, k.lose = context.WithCancelCause(context.WithoutCancel(ctx))
	if err := k.queue(ctx); err != nil {
		k.resign()
		return nil, err
	}
	return begin(ctx, k, k.alive, k.resign)
}

// queue waits until this candidate's key is the oldest.
func (k *candidate) queue(ctx context.Context) error {
	result, err := ask(ctx, k.members, func(ctx context.Context, m *clientv3.Client) (*clientv3.TxnResponse, error) {
		return m.Txn(ctx).Then(clientv3.OpPut(k.key, "", clientv3.WithLease(k.lease)), clientv3.OpGet(k.key)).Commit()
	})
	if err != nil {
		return err
	}
	k.created = result.Responses[1].GetResponseRange().Kvs[0].CreateRevision
	if k.Queued != nil {
		k.Queued()
	}
	elected := make(chan struct{})
	go func() { k.lose(k.keepAlive(elected)) }()
	select {
	case <-elected:
		return nil
	case <-k.alive.Done():
		return context.Cause(k.alive)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// keepAlive renews the lease, and returns why the key can no longer be relied on.
// The lease is timed from before each renewal, so it ends here no later than in
// etcd. The key is read too, since a lease outlives a key that someone deletes.
func (k *candidate) keepAlive(elected chan<- struct{}) error {
	for renewed, leads := time.Now(), false; ; sleep(k.alive, renewEvery) {
		began := time.Now()
		ctx, cancel := context.WithDeadline(k.alive, renewed.Add(k.Lease))
		oldest, err := k.renew(ctx)
		over := ctx.Err() != nil
		cancel()
		switch {
		case errors.Is(err, ErrDeposed):
			return err
		case err != nil && over:
			return fmt.Errorf("%w: its lease ran out: %w", ErrDeposed, err)
		case err != nil:
			continue
		case oldest && !leads:
			leads = true
			close(elected)
		case !oldest && leads:
			return fmt.Errorf("%w: etcd has an older key than its own", ErrDeposed)
		}
		renewed = began
	}
}

func (k *candidate) renew(ctx context.Context) (oldest bool, err error) {
	result, err := k.do(ctx, clientv3.OpGet(k.Prefix+"/leader/", clientv3.WithFirstCreate()...))
	if err != nil {
		return false, err
	}
	_, err = ask(ctx, k.members, func(ctx context.Context, m *clientv3.Client) (any, error) {
		return m.KeepAliveOnce(ctx, k.lease)
	})
	return string(result.Responses[0].GetResponseRange().Kvs[0].Key) == k.key, err
}

// resign lets the next controller lead without waiting for the lease.
func (k *candidate) resign() {
	k.lose(ErrDeposed)
	ctx, cancel := context.WithTimeout(context.Background(), revokeTimeout)
	defer cancel()
	_, _ = ask(ctx, k.members, func(ctx context.Context, m *clientv3.Client) (any, error) {
		if _, err := m.Revoke(ctx, k.lease); !errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return nil, err
		}
		return nil, nil
	})
}

// do runs operations as one, and only while this candidate's key stands.
func (k *candidate) do(ctx context.Context, ops ...clientv3.Op) (*clientv3.TxnResponse, error) {
	if k.alive.Err() != nil {
		return nil, context.Cause(k.alive)
	}
	result, err := ask(ctx, k.members, func(ctx context.Context, m *clientv3.Client) (*clientv3.TxnResponse, error) {
		return m.Txn(ctx).If(clientv3.Compare(clientv3.CreateRevision(k.key), "=", k.created)).Then(ops...).Commit()
	})
	if err == nil && !result.Succeeded {
		err = fmt.Errorf("%w: its key is gone from etcd", ErrDeposed)
		k.lose(err)
	}
	return result, err
}

// A value is kept in pieces under a random folder, and its head names that
// folder. Changing the head is what makes a write atomic.
func (k *candidate) head(name string) string { return k.Prefix + "/head/" + name }

func pieceKey(folder string, n int) string { return fmt.Sprintf("%s%08d", folder, n) }

// put changes the head only from what it was at the start. So a request that is
// repeated or late changes nothing, and no other write has deleted the pieces.
func (k *candidate) put(ctx context.Context, name string, value []byte) error {
	head, all := k.head(name), k.Prefix+"/pieces/"+name+"/"
	_, revision, err := k.read(ctx, head)
	if err != nil {
		return err
	}
	folder := all + rand.Text() + "/"
	for n, piece := range slices.Collect(slices.Chunk(value, pieceBytes)) {
		if _, err := k.do(ctx, clientv3.OpPut(pieceKey(folder, n), string(piece))); err != nil {
			return err
		}
	}
	// Every other folder is of an older value, or of a write that was cut short.
	unchanged := clientv3.Compare(clientv3.ModRevision(head), "=", revision)
	result, err := k.do(ctx, clientv3.OpTxn([]clientv3.Cmp{unchanged}, []clientv3.Op{
		clientv3.OpPut(head, folder),
		clientv3.OpDelete(all, clientv3.WithRange(folder)),
		clientv3.OpDelete(clientv3.GetPrefixRangeEnd(folder), clientv3.WithRange(clientv3.GetPrefixRangeEnd(all))),
	}, nil), clientv3.OpGet(head))
	if err != nil {
		return err
	}
	if now := result.Responses[1].GetResponseRange().Kvs; len(now) == 0 || string(now[0].Value) != folder {
		return errors.New("another write overtook this one")
	}
	return nil
}

func (k *candidate) get(ctx context.Context, name string) ([]byte, error) {
	folder, _, err := k.read(ctx, k.head(name))
	if folder == nil {
		return nil, err
	}
	value := []byte{}
	for n := 0; ; n++ {
		piece, _, err := k.read(ctx, pieceKey(string(folder), n))
		if piece == nil {
			return value, err
		}
		value = append(value, piece...)
	}
}

// read returns a key's value and the revision that last changed it, or zeros.
func (k *candidate) read(ctx context.Context, key string) ([]byte, int64, error) {
	result, err := k.do(ctx, clientv3.OpGet(key))
	if err != nil {
		return nil, 0, err
	}
	if found := result.Responses[0].GetResponseRange().Kvs; len(found) > 0 {
		return found[0].Value, found[0].ModRevision, nil
	}
	return nil, 0, nil
}
