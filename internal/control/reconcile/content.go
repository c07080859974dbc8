package reconcile

import (
	"context"
	"fmt"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
)

// batch bounds the updates that are in memory for one switch.
const batch = 1 << 13

// content is a content table in sorted slices of the hash space, so that one entry changes cheaply.
type content struct {
	slices [directory.Slices][]steer.ContentEntry
	count  int
}

// replace takes over sorted entries.
func (c *content) replace(entries []steer.ContentEntry) {
	c.count = len(entries)
	for slice := range c.slices {
		end := 0
		for end < len(entries) && int(directory.Slice(entries[end].Hash())) == slice {
			end++
		}
		c.slices[slice], entries = entries[:end:end], entries[end:]
	}
}

// search returns where a hash's entry is or belongs, and its node if it is there.
func (c *content) search(h address.Hash) (entries *[]steer.ContentEntry, i int, node address.Node) {
	entries = &c.slices[directory.Slice(h)]
	// No entry has node 0, so the search lands on the hash's entry if it has one.
	i, _ = slices.BinarySearch(*entries, steer.NewContentEntry(h, address.AnyNode))
	if i < len(*entries) && (*entries)[i].Hash() == h {
		node = (*entries)[i].Node()
	}
	return entries, i, node
}

// set adds or replaces an entry, or for AnyNode removes it.
func (c *content) set(e steer.ContentEntry) {
	switch entries, i, before := c.search(e.Hash()); {
	case before == e.Node():
	case before == address.AnyNode:
		*entries = slices.Insert(*entries, i, e)
		c.count++
	case e.Node() == address.AnyNode:
		*entries = slices.Delete(*entries, i, i+1)
		c.count--
	default:
		(*entries)[i] = e
	}
}

// Content returns a copy of the content table, sorted.
func (r *Reconciler) Content() []steer.ContentEntry { return slices.Concat(r.content.slices[:]...) }

// ContentLen counts the content entries.
func (r *Reconciler) ContentLen() int { return r.content.count }

// ContentNode returns the node of a hash's entry, or AnyNode.
func (r *Reconciler) ContentNode(h address.Hash) address.Node {
	_, _, node := r.content.search(h)
	return node
}

// ContentIn returns the entries of one slice of the hash space. The caller must not change them.
func (r *Reconciler) ContentIn(slice uint16) []steer.ContentEntry { return r.content.slices[slice] }

// SetContent reconciles the content table, and keeps want, which is sorted.
func (r *Reconciler) SetContent(ctx context.Context, want []steer.ContentEntry) error {
	var next content
	next.replace(want)
	var d difference
	for slice := range next.slices {
		d.compare(r.content.slices[slice], next.slices[slice])
	}
	if err := r.writeContent(ctx, d); err != nil {
		return err
	}
	r.content = next
	return nil
}

// ChangeContent sets some entries, each of another hash. One with AnyNode is removed.
func (r *Reconciler) ChangeContent(ctx context.Context, changes []steer.ContentEntry) error {
	var d difference
	for _, e := range changes {
		switch before := r.ContentNode(e.Hash()); {
		case before == e.Node():
		case before == address.AnyNode:
			d.insert = append(d.insert, e)
		case e.Node() == address.AnyNode:
			d.remove = append(d.remove, steer.NewContentEntry(e.Hash(), before))
		default:
			d.modify = append(d.modify, e)
		}
	}
	if err := r.writeContent(ctx, d); err != nil {
		return err
	}
	for _, e := range changes {
		r.content.set(e)
	}
	return nil
}

// difference is what turns one content table into another.
type difference struct{ insert, modify, remove []steer.ContentEntry }

// compare adds the difference between two sorted lists.
func (d *difference) compare(have, want []steer.ContentEntry) {
	for len(have) > 0 && len(want) > 0 {
		switch h, w := have[0], want[0]; {
		case h.Hash() < w.Hash():
			d.remove, have = append(d.remove, h), have[1:]
		case h.Hash() > w.Hash():
			d.insert, want = append(d.insert, w), want[1:]
		default:
			if h != w {
				d.modify = append(d.modify, w)
			}
			have, want = have[1:], want[1:]
		}
	}
	d.insert, d.remove = append(d.insert, want...), append(d.remove, have...)
}

// writeContent adds before it removes, unless the room is needed.
func (r *Reconciler) writeContent(ctx context.Context, d difference) error {
	size := r.Sizes[steer.ContentTable]
	if want := r.content.count + len(d.insert) - len(d.remove); want > size {
		return fmt.Errorf("the switch's content table holds %d entries, not %d", size, want)
	}
	room := max(0, r.content.count+len(d.insert)-size)
	for _, step := range []struct {
		op      steer.Op
		entries []steer.ContentEntry
	}{
		{steer.Modify, d.modify}, {steer.Delete, d.remove[:room]},
		{steer.Insert, d.insert}, {steer.Delete, d.remove[room:]},
	} {
		for entries := range slices.Chunk(step.entries, batch) {
			updates := make([]steer.Update, len(entries))
			for i, e := range entries {
				updates[i] = steer.Update{Op: step.op, Entry: e.Entry()}
			}
			if err := r.write(ctx, updates); err != nil {
				return err
			}
		}
	}
	return nil
}
