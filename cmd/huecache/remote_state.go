package main

import (
	"cmp"
	"context"
	"errors"

	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/registers"
	"huecache/internal/dataplane/steer"
)

// errHeldBMv2 says why a BMv2's changes and pins have not been read.
var errHeldBMv2 = errors.New("BMv2 shows its changes and pins only to its primary controller, and one is connected; " +
	"--force takes the switch from it for a moment")

func isBMv2(ctx context.Context, client *p4rt.Client) (bool, error) {
	sizes, err := client.Sizes(ctx)
	return sizes[steer.RouteTable] > 0, err
}

// withRegisters runs f as the primary of the BMv2 that a client is reading.
func (r *remoteFlags) withRegisters(
	ctx context.Context, k *known, client *p4rt.Client, f func(*registers.Reader) error,
) error {
	// Any other program would take a request for a frame, and count it.
	answers, err := client.AnswersForRegisters(ctx)
	if err != nil || !answers {
		return cmp.Or(err, inspect.ErrUnsupported)
	}
	err = r.write(ctx, k, func(primary *p4rt.Client) error { return f(&registers.Reader{Switch: primary}) })
	if errors.Is(err, p4rt.ErrHeld) {
		return errHeldBMv2
	}
	return err
}

func (r *remoteFlags) changes(ctx context.Context, k *known, client *p4rt.Client) (list []inspect.Change, _ error) {
	inRegisters, err := isBMv2(ctx, client)
	if err != nil {
		return nil, err
	}
	if !inRegisters {
		return client.Inspect().Changes(ctx)
	}
	err = r.withRegisters(ctx, k, client, func(reader *registers.Reader) (err error) {
		list, err = reader.Changes(ctx)
		return err
	})
	return list, err
}

func (r *remoteFlags) pins(ctx context.Context, k *known, client *p4rt.Client) (list []inspect.Pin, _ error) {
	inRegisters, err := isBMv2(ctx, client)
	if err != nil {
		return nil, err
	}
	if !inRegisters {
		return client.Inspect().Pins(ctx)
	}
	site, _, err := client.Get(ctx, steer.Key{Table: steer.SiteTable})
	if err != nil {
		return nil, err
	}
	err = r.withRegisters(ctx, k, client, func(reader *registers.Reader) (err error) {
		list, err = reader.Pins(ctx, site.Site)
		return err
	})
	return list, err
}
