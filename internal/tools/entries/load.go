package entries

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"huecache/internal/address"
	"huecache/internal/control/reconcile"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/inputs/input"
)

// Written says what a load did.
type Written struct {
	InstalledPipeline bool `json:"installed_pipeline"`
	Inserted          int  `json:"inserted"`
	Modified          int  `json:"modified"`
	Deleted           int  `json:"deleted"`

	Warnings []string `json:"warnings,omitempty"`
}

// counting counts the updates that a switch has taken.
type counting struct {
	*p4rt.Client
	byOp map[steer.Op]int
}

func (c counting) Write(ctx context.Context, updates []steer.Update) error {
	if err := c.Client.Write(ctx, updates); err != nil {
		return err
	}
	for _, u := range updates {
		c.byOp[u.Op]++
	}
	return nil
}

// Prepare installs the pipeline on a switch that has none, and returns its tables' sizes.
// A switch with another program is refused, since installing would empty it.
func Prepare(ctx context.Context, client *p4rt.Client) (sizes [steer.NumTables]int, installed bool, err error) {
	sizes, err = client.Sizes(ctx)
	if !errors.Is(err, p4rt.ErrNoPipeline) {
		return sizes, false, err
	}
	installed, err = client.EnsurePipeline(ctx)
	if err != nil {
		return sizes, installed, err
	}
	sizes, err = client.Sizes(ctx)
	return sizes, installed, err
}

// Set inserts or modifies one entry, and reads no other.
func Set(ctx context.Context, client *p4rt.Client, e steer.Entry) (w Written, err error) {
	_, w.InstalledPipeline, err = Prepare(ctx, client)
	if err != nil {
		return w, err
	}
	old, exists, err := client.Get(ctx, e.Key)
	if err != nil || exists && old == e.Action {
		return w, err
	}
	update := steer.Update{Op: steer.Insert, Entry: e}
	if exists {
		update.Op, w.Modified = steer.Modify, 1
	} else {
		w.Inserted = 1
	}
	if err := client.Write(ctx, []steer.Update{update}); err != nil {
		return w, err
	}
	if !leadsToNode(e) {
		return w, nil
	}
	_, known, err := client.Get(ctx, steer.Key{Table: steer.NodeTable, Node: e.Action.Node})
	if !known {
		w.Warnings = []string{unknownNode(e).Error()}
	}
	return w, err
}

// Delete deletes one entry, which must exist.
func Delete(ctx context.Context, client *p4rt.Client, key steer.Key) (Written, error) {
	if _, err := client.Sizes(ctx); err != nil {
		return Written{}, err
	}
	_, exists, err := client.Get(ctx, key)
	if err != nil {
		return Written{}, err
	}
	if !exists {
		return Written{}, fmt.Errorf("%w: %s", steer.ErrNotFound, key)
	}
	return Written{Deleted: 1}, client.Write(ctx, []steer.Update{{Op: steer.Delete, Entry: steer.Entry{Key: key}}})
}

// Load writes the difference between a switch and a file, in the order that a controller
// would. With replace it deletes what the file lacks, but keeps the routes if the file has
// none. It writes no entry unless all of them fit.
func Load(ctx context.Context, client *p4rt.Client, f *File, replace bool) (w Written, err error) {
	_, w.InstalledPipeline, err = Prepare(ctx, client)
	if err != nil {
		return w, err
	}
	counted := counting{client, map[steer.Op]int{}}
	r, err := reconcile.New(ctx, counted, func(int) {})
	if err != nil {
		return w, err
	}
	want := f.joined(r, replace)
	if r.Sizes[steer.RouteTable] == 0 {
		w.Warnings = want.dropRoutes()
	}
	if err := want.fits(r.Sizes); err != nil {
		return w, err
	}
	tables := want.Tables()
	w.Warnings = append(w.Warnings, f.unknownNodes(tables)...)
	// Content first: on an empty switch the site entry then starts a pipeline that is complete.
	err = r.SetContent(ctx, tables.Content)
	if err == nil {
		err = r.SetRules(ctx, tables)
	}
	w.Inserted, w.Modified = counted.byOp[steer.Insert], counted.byOp[steer.Modify]
	w.Deleted = counted.byOp[steer.Delete]
	if err != nil {
		return w, fmt.Errorf("the switch has only a part of the entries: %w", err)
	}
	return w, nil
}

// joined returns the file's entries and those of the switch that are to stay.
func (f *File) joined(r *reconcile.Reconciler, replace bool) *File {
	want := NewFile(f.Name)
	keepsRoutes := true
	for key := range f.rules {
		keepsRoutes = keepsRoutes && key.Table != steer.RouteTable
	}
	for _, e := range r.Found.Rules() {
		if !replace || keepsRoutes && e.Key.Table == steer.RouteTable {
			want.rules[e.Key] = located[steer.Action]{value: e.Action}
		}
	}
	if !replace {
		for _, c := range r.Content() {
			want.content[c.Hash()] = located[address.Node]{value: c.Node()}
		}
	}
	maps.Copy(want.rules, f.rules)
	maps.Copy(want.content, f.content)
	return want
}

func (f *File) dropRoutes() (warnings []string) {
	before := len(f.rules)
	maps.DeleteFunc(f.rules, func(key steer.Key, _ located[steer.Action]) bool { return key.Table == steer.RouteTable })
	if dropped := before - len(f.rules); dropped > 0 {
		return []string{fmt.Sprintf("left out %s, since an XDP switch follows the kernel's",
			input.Count(dropped, "route"))}
	}
	return nil
}

// fits names the line of the first entry that a table has no room for.
func (f *File) fits(sizes [steer.NumTables]int) error {
	var lines [steer.NumTables][]int
	for e, line := range f.all {
		lines[e.Key.Table] = append(lines[e.Key.Table], line)
	}
	for table, size := range sizes {
		if len(lines[table]) > size {
			slices.Sort(lines[table])
			return input.Errorf(f.Name, lines[table][size], "%w: %s holds %d entries, and would need %d",
				steer.ErrFull, steer.Table(table), size, len(lines[table]))
		}
	}
	return nil
}

// unknownNodes warns of the first entry that leads to a node which the switch does not know.
func (f *File) unknownNodes(t *steer.Tables) (warnings []string) {
	var first located[steer.Entry]
	found := false
	for e, line := range f.all {
		_, known := t.Nodes[e.Action.Node]
		if leadsToNode(e) && !known && (!found || line < int(first.line)) {
			first, found = located[steer.Entry]{e, int32(line)}, true
		}
	}
	if !found {
		return nil
	}
	return []string{input.Errorf(f.Name, int(first.line), "%w", unknownNode(first.value)).Error()}
}

func leadsToNode(e steer.Entry) bool {
	return e.Action.Node != address.AnyNode && e.Key.Table != steer.SiteTable
}

func unknownNode(e steer.Entry) error {
	return fmt.Errorf("%s leads to node %d, which has no entry in nodes", e.Key, e.Action.Node)
}
