package controlplane

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/address"
	"huecache/internal/control/compile"
	"huecache/internal/control/titles"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeapi"
)

const (
	// titleRound is the least time between two batches of changes to one switch or cache.
	titleRound = 100 * time.Millisecond
	// serversPerMessage keeps a message to a cache far below gRPC's limit.
	serversPerMessage = 1 << 15
)

// locator gathers where the titles are from their homes. All that it knows is soft state.
type locator struct {
	table   *titles.Table
	current func() *view
	began   time.Time

	mu       sync.Mutex
	sessions uint32 // so far
	// homes has the latest session of each node whose titles may be in the table.
	homes map[address.Node]*homeSession
}

// homeSession is one Titles stream.
type homeSession struct {
	titles.Source
	name     string
	end      context.CancelCauseFunc
	complete bool // it has named all its titles
}

func newLocator(current func() *view) *locator {
	return &locator{
		table: titles.NewTable(), current: current, began: time.Now(), homes: map[address.Node]*homeSession{},
	}
}

// isHome reports whether a node's titles are wanted.
func (v *view) isHome(name string) bool {
	place, ok := v.place(name)
	return ok && v.Titles.Max > 0 && v.states[name].State == compile.Up && v.LocatesTitles(place)
}

// titleVantage reports false unless a node follows the titles.
func (v *view) titleVantage(name string) (directory.Vantage, bool) {
	place, ok := v.place(name)
	if !ok || v.Titles.Max == 0 {
		return directory.Vantage{}, false
	}
	return v.Vantage(place)
}

// switchVantage is titleVantage for a switch. Without direct viewers, nobody would use its entries for titles.
func (v *view) switchVantage(name string) (_ directory.Vantage, steers bool) {
	vantage, follows := v.titleVantage(name)
	return vantage, follows && v.TakesViewers(v.byName[name])
}

var errNoHome = status.Error(codes.Aborted, "the node locates no titles now")

// followViews withdraws the titles of each node that stops being a home. The homes
// that take over its share of the hashes report those titles anew.
func (l *locator) followViews(ctx context.Context) {
	for {
		l.mu.Lock()
		v, before := l.current(), len(l.homes)
		maps.DeleteFunc(l.homes, func(id address.Node, s *homeSession) bool {
			if v.isHome(s.name) && v.nameOf(id) == s.name {
				return false
			}
			s.end(errNoHome)
			return true
		})
		if len(l.homes) < before {
			l.table.Withdraw(func(from titles.Source) bool { return l.homes[from.Home] == nil })
		}
		l.table.Trim(v.Titles.Max)
		l.mu.Unlock()
		select {
		case <-v.outdated:
		case <-ctx.Done():
			return
		}
	}
}

// heardAll reports whether every home has named its titles, or has had the time to.
func (l *locator) heardAll() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := l.current()
	return time.Since(l.began) > v.Health.Grace || !slices.ContainsFunc(v.network.Nodes, func(n Node) bool {
		s := l.homes[n.ID]
		return v.states[n.Name].Unproven || v.isHome(n.Name) && (s == nil || !s.complete)
	})
}

// Titles serves a cache's second session.
func (a api) Titles(stream nodeapi.Controller_TitlesServer) error {
	news, err := stream.Recv()
	if err != nil {
		return err
	}
	if err := checkCache(stream.Context(), news.Node); err != nil {
		return err
	}
	leader := a.controller.leader.Load()
	if leader == nil {
		return errStandby
	}
	ctx, end := context.WithCancelCause(stream.Context())
	defer end(nil)
	defer context.AfterFunc(leader.ctx, func() { end(errStandby) })()
	// Whatever the node has heard is void, also while it waits to be a home.
	if err := stream.Send(&nodeapi.TitleServers{Anew: true}); err != nil {
		return err
	}
	l := leader.rollout.locator
	s, err := l.admit(ctx, news.Node, end)
	if err != nil {
		return err
	}
	// The goroutines that block on the stream are released by returning.
	go func() { end(l.listen(s, news, stream)) }()
	go func() { end(l.feed(ctx, s.name, stream)) }()
	<-ctx.Done()
	return context.Cause(ctx)
}

// admit waits until a node is a home, and then replaces its former session.
func (l *locator) admit(ctx context.Context, name string, end context.CancelCauseFunc) (*homeSession, error) {
	for {
		l.mu.Lock()
		v := l.current()
		if v.isHome(name) {
			defer l.mu.Unlock()
			l.sessions++
			id := v.nodes[v.byName[name]].ID
			if former := l.homes[id]; former != nil {
				former.end(errors.New("the node has opened another session"))
			}
			l.homes[id] = &homeSession{Source: titles.Source{Home: id, Session: l.sessions}, name: name, end: end}
			return l.homes[id], nil
		}
		l.mu.Unlock()
		select {
		case <-v.outdated:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// listen takes a home's news, beginning with its first message.
func (l *locator) listen(s *homeSession, news *nodeapi.TitleNews, stream nodeapi.Controller_TitlesServer) error {
	for {
		err := l.hear(s, news)
		if err == nil {
			news, err = stream.Recv()
		}
		if err != nil {
			return err
		}
	}
}

func (l *locator) hear(s *homeSession, news *nodeapi.TitleNews) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := l.current()
	place, stays := v.place(s.name)
	if l.homes[s.Home] != s || !stays {
		return errNoHome
	}
	locations := make([]directory.Location, 0, len(news.Titles))
	for _, title := range news.Titles {
		location, err := nodeapi.DecodeTitle(title)
		if err != nil {
			return status.Error(codes.InvalidArgument, err.Error())
		}
		// Only its home locates a title, and among nodes that exist. A former home may still withdraw it.
		if v.Home(place, location.Title) != s.Home || len(location.Keepers)+len(location.Local) > len(v.nodes) {
			location.Keepers = nil
		}
		locations = append(locations, location)
	}
	l.table.Report(s.Source, locations, v.Titles.Max)
	if news.Complete && !s.complete {
		s.complete = true
		l.table.Withdraw(func(from titles.Source) bool { return from.Home == s.Home && from != s.Source })
	}
	return nil
}

// feed tells a cache which node serves each title, so that its misses need not wait for a lookup.
func (l *locator) feed(ctx context.Context, name string, stream nodeapi.Controller_TitlesServer) error {
	feed := titles.NewFeed(l.table)
	var v *view
	var vantage directory.Vantage
	for {
		if current := l.current(); current != v {
			var steers bool
			v = current
			vantage, steers = v.titleVantage(name)
			if !steers {
				return errNoHome
			}
		}
		changed := l.table.Changed()
		servers, anew, more := feed.Next(vantage)
		for anew || len(servers) > 0 {
			count := min(len(servers), serversPerMessage)
			message := &nodeapi.TitleServers{Anew: anew}
			for _, s := range servers[:count] {
				message.Add(s.Title, s.Node)
			}
			if err := stream.Send(message); err != nil {
				return err
			}
			servers, anew = servers[count:], false
		}
		if more {
			continue
		}
		sleep(ctx, titleRound)
		select {
		case <-changed:
		case <-ctx.Done():
			return nil
		}
	}
}
