//go:build linux

package xdp

import (
	"cmp"
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf/ringbuf"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

var _ steer.Target = (*Datapath)(nil)

// Write implements steer.Target.
func (d *Datapath) Write(updates []steer.Update) []error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.beginWrite(); err != nil {
		return slices.Repeat([]error{err}, len(updates))
	}
	defer d.endIfUnused()
	var changed tableSet
	errs := steer.WriteEach(updates, func(u steer.Update) error {
		table := u.Key.Table
		switch table {
		case steer.ContentTable:
			return d.writeContent(u)
		case steer.RouteTable:
			return fmt.Errorf("%w: an XDP switch takes its routes from the kernel", steer.ErrUnsupported)
		}
		_, exists := d.rules[table][u.Key]
		if err := u.Check(exists, len(d.rules[table]), table.DefaultSize()); err != nil {
			return err
		}
		changed[table] = true
		return d.storeRule(u)
	})
	if changed[steer.SiteTable] || changed[steer.NodeTable] {
		defer d.onNodes()
	}
	if err := d.expand(changed); err != nil {
		// Only the tries can fail. Their rules are stored, and the next change tries again.
		errs = append(errs, make([]error, len(updates)-len(errs))...)
		for i, u := range updates {
			if u.Key.Table == steer.ClientTable || u.Key.Table == steer.ServerTable {
				errs[i] = cmp.Or(errs[i], err)
			}
		}
	}
	return errs
}

func (d *Datapath) beginWrite() error {
	d.changes.now = d.now()
	return d.commit()
}

func (d *Datapath) writeContent(u steer.Update) error {
	from, to := d.content.get(u.Key.Hash), u.Action.Node
	if err := u.Check(from != 0, d.content.used, d.contentEntries); err != nil {
		return err
	}
	if u.Op == steer.Delete {
		to = 0
	}
	if from == to {
		return nil
	}
	if err := d.changes.beginMove(u.Key.Hash, from); err != nil {
		return err
	}
	if err := d.content.set(u.Key.Hash, to); err != nil {
		return err
	}
	// A packet marks its content before it reads an entry. So if there is no mark after
	// the write, every connection to come will find the new entry.
	if d.usage.isUnused(u.Key.Hash) {
		d.changes.end(contentChange(u.Key.Hash))
	} else {
		d.changes.publishMove(u.Key.Hash, to)
	}
	return nil
}

func (d *Datapath) entries(table steer.Table) []steer.Entry {
	entries := make([]steer.Entry, 0, len(d.rules[table]))
	for k, a := range d.rules[table] {
		entries = append(entries, steer.Entry{Key: k, Action: a})
	}
	return entries
}

// Read implements steer.Target.
func (d *Datapath) Read(table steer.Table) iter.Seq[steer.Entry] {
	d.mu.Lock()
	defer d.mu.Unlock()
	if table != steer.ContentTable {
		return slices.Values(d.entries(table))
	}
	content := d.content.snapshot()
	return (&steer.Tables{Content: content}).Entries()
}

// Get implements steer.Target.
func (d *Datapath) Get(key steer.Key) (steer.Action, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if key.Table == steer.ContentTable {
		node := d.content.get(key.Hash)
		return steer.Action{Node: node}, node != 0
	}
	a, ok := d.rules[key.Table][key]
	return a, ok
}

// Size implements steer.Target.
func (d *Datapath) Size(table steer.Table) int {
	switch table {
	case steer.ContentTable:
		return d.contentEntries
	case steer.RouteTable:
		return 0
	}
	return table.DefaultSize()
}

// Used is how many entries a table holds.
func (d *Datapath) Used(table steer.Table) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	if table == steer.ContentTable {
		return d.content.used
	}
	return len(d.rules[table])
}

// Clear implements steer.Target. It is a change like any other, so connections
// survive if the tables come back soon.
func (d *Datapath) Clear() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.beginWrite(); err != nil {
		return err
	}
	defer d.onNodes()
	defer d.endIfUnused()
	for _, c := range d.content.snapshot() {
		if err := d.writeContent(steer.Update{Op: steer.Delete, Entry: c.Entry()}); err != nil {
			return err
		}
	}
	for table := range steer.NumTables {
		for _, e := range d.entries(table) {
			if err := d.storeRule(steer.Update{Op: steer.Delete, Entry: e}); err != nil {
				return err
			}
		}
	}
	return d.expand(everyTable())
}

// Counters implements steer.Target.
func (d *Datapath) Counters() (total steer.Counters, err error) {
	var cpus []cpu
	if err := d.maps["counters"].Lookup(uint32(0), &cpus); err != nil {
		return total, fmt.Errorf("read the counters: %w", err)
	}
	for _, c := range cpus {
		for i, count := range c.Counts {
			total[i].Packets += count.Packets
			total[i].Bytes += count.Bytes
		}
	}
	return total, nil
}

// Misses implements steer.Target.
func (d *Datapath) Misses() <-chan address.Content { return d.misses }

func (d *Datapath) relayMisses(reader *ringbuf.Reader) {
	var record ringbuf.Record
	for reader.ReadInto(&record) == nil {
		dst := [16]byte(record.RawSample)
		content, _ := address.Site(dst[:]).Split(netip.AddrFrom16(dst))
		select {
		case d.misses <- content:
		default:
		}
	}
}
