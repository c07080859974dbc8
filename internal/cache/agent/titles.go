package agent

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/address"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeapi"
)

// titlesPerMessage keeps a message far below gRPC's limit, even where every node is listed for each title.
const titlesPerMessage = 256

// Titles is a node's part in locating titles; see cooperate.Cooperator.
type Titles interface {
	WatchTitles() (wake <-chan struct{}, stop func())
	TakeTitles() map[address.Hash]directory.Location
	SetServers(servers map[address.Hash]address.Node, replace bool)
}

// shareTitles keeps a Titles session, if the node has titles, until ctx ends.
func (a *Agent) shareTitles(ctx context.Context, client nodeapi.ControllerClient) {
	if a.Titles == nil {
		return
	}
	for {
		err := a.titleSession(ctx, client)
		if status.Code(err) == codes.Unimplemented { // an older controller steers by no titles
			a.Titles.SetServers(nil, true)
			return
		}
		a.Logger.Debug("the session for titles has ended", "error", err)
		select {
		case <-ctx.Done():
			return
		case <-time.After(shortestPause):
		}
	}
}

func (a *Agent) titleSession(ctx context.Context, client nodeapi.ControllerClient) error {
	group, ctx := errgroup.WithContext(ctx)
	stream, err := client.Titles(ctx)
	if err != nil {
		return err
	}
	group.Go(func() error {
		a.tellTitles(ctx, stream)
		return nil // Recv returns the reason for a Send that fails
	})
	group.Go(func() error {
		for {
			message, err := stream.Recv()
			if err != nil {
				return err
			}
			a.Titles.SetServers(message.Servers(), message.Anew)
		}
	})
	return group.Wait()
}

// tellTitles sends every located title, and then each change, until that fails.
func (a *Agent) tellTitles(ctx context.Context, stream nodeapi.Controller_TitlesClient) {
	wake, stop := a.Titles.WatchTitles()
	defer stop()
	for message := (&nodeapi.TitleNews{Node: a.Name}); ; message = new(nodeapi.TitleNews) {
		for _, location := range a.Titles.TakeTitles() {
			if len(message.Titles) == titlesPerMessage {
				if stream.Send(message) != nil {
					return
				}
				message = new(nodeapi.TitleNews)
			}
			message.Titles = append(message.Titles, nodeapi.EncodeTitle(location))
		}
		message.Complete = true
		if stream.Send(message) != nil {
			return
		}
		select {
		case <-wake:
		case <-ctx.Done():
			return
		}
	}
}
