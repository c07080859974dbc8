// Package reconcile brings a switch's tables to a desired state: it reads them
// once, and from then on writes only differences. Start with reconcile.go;
// content.go has the one large table.
package reconcile

import (
	"context"
	"fmt"

	"huecache/internal/dataplane/steer"
)

// Switch is a session with a switch. One Write need not keep its order.
type Switch interface {
	Tables(context.Context) (*steer.Tables, error)
	Sizes(context.Context) ([steer.NumTables]int, error)
	Write(context.Context, []steer.Update) error
}

// Reconciler remembers what one switch holds. After an error it no longer
// knows, and a new one must read the switch again. SetRules may run beside the
// methods for content, so that a failover never waits for a large rollout.
type Reconciler struct {
	// Found is what the switch held at first, less the content table.
	Found *steer.Tables
	// Sizes is 0 for a table that the switch lacks.
	Sizes [steer.NumTables]int

	sw      Switch
	wrote   func(updates int)
	rules   []steer.Entry
	content content
}

// New reads a switch. wrote is told of every successful write.
func New(ctx context.Context, sw Switch, wrote func(updates int)) (*Reconciler, error) {
	sizes, err := sw.Sizes(ctx)
	if err != nil {
		return nil, err
	}
	found, err := sw.Tables(ctx)
	if err != nil {
		return nil, err
	}
	r := &Reconciler{Found: found, Sizes: sizes, sw: sw, wrote: wrote, rules: found.Rules()}
	r.content.replace(found.Content)
	found.Content = nil
	return r, nil
}

// SetRules reconciles every table but content.
func (r *Reconciler) SetRules(ctx context.Context, want *steer.Tables) error {
	rules := want.Rules()
	stale := make(map[steer.Key]steer.Action, len(r.rules))
	var used, wanted [steer.NumTables]int
	for _, e := range r.rules {
		stale[e.Key] = e.Action
		used[e.Key.Table]++
	}
	// The site entry turns the pipeline on, so it follows the entries that the
	// pipeline needs. Old entries go last, unless their room is needed.
	var makeRoom, add, site, remove []steer.Update
	for _, e := range rules {
		wanted[e.Key.Table]++
		action, exists := stale[e.Key]
		delete(stale, e.Key)
		if exists && action == e.Action {
			continue
		}
		u := steer.Update{Op: steer.Modify, Entry: e}
		if !exists {
			u.Op = steer.Insert
			used[e.Key.Table]++
		}
		if e.Key.Table == steer.SiteTable {
			site = append(site, u)
		} else {
			add = append(add, u)
		}
	}
	for table, n := range wanted {
		if n > r.Sizes[table] {
			return fmt.Errorf("the switch's table %q holds %d entries, and the configuration needs %d",
				steer.Table(table), r.Sizes[table], n)
		}
	}
	for _, e := range r.rules {
		if _, ok := stale[e.Key]; !ok {
			continue
		}
		u := steer.Update{Op: steer.Delete, Entry: e}
		if t := e.Key.Table; used[t] > r.Sizes[t] {
			used[t]--
			makeRoom = append(makeRoom, u)
		} else {
			remove = append(remove, u)
		}
	}
	for _, updates := range [][]steer.Update{makeRoom, add, site, remove} {
		if err := r.write(ctx, updates); err != nil {
			return err
		}
	}
	r.rules = rules
	return nil
}

func (r *Reconciler) write(ctx context.Context, updates []steer.Update) error {
	if len(updates) == 0 {
		return nil
	}
	if err := r.sw.Write(ctx, updates); err != nil {
		return err
	}
	r.wrote(len(updates))
	return nil
}
