//go:build linux

package bench

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

// LookupOptions say what Lookup times.
type LookupOptions struct {
	Paths   []string
	Entries []int
	Keys    []Keys
	// ZipfExponent is 1 unless it is set. List is for the keys Listed, and all Entries must cover it.
	ZipfExponent float64
	List         *KeyList
	// Capture has frames to replay, in a row of their own.
	Capture [][]byte
	// Programs are pinned XDP programs, by the name of their rows. Their packets go to
	// Service, unless ProgramsGetContents.
	Programs            map[string]string
	ProgramsGetContents bool
	// Each row is the median of Rounds runs of Packets packets.
	Rounds, Packets int
	Progress        func(step string, done, total int)
}

// LookupRow is one path at one size. Its times include the driver's own.
type LookupRow struct {
	Path        string    `json:"path"`
	Entries     int       `json:"entries"`
	NsPerPacket float64   `json:"ns_per_packet"`
	MinNs       float64   `json:"min_ns"`
	MaxNs       float64   `json:"max_ns"`
	Samples     []float64 `json:"samples"`
	// OnPath is the share of the packets that the switch counted in this path. Of
	// a capture, it is the share that the switch steered.
	OnPath float64 `json:"on_path,omitempty"`
	// Verdict is the last packet's.
	Verdict string `json:"verdict"`
}

// LookupResult has a row for each path and size.
type LookupResult struct {
	Machine Machine     `json:"machine"`
	Packets int         `json:"packets"`
	Rows    []LookupRow `json:"rows"`
	Zipf    []LookupRow `json:"zipf_rows"`
	// ZipfExponent is that of Zipf, and Listed has the rows of a file of keys.
	ZipfExponent float64     `json:"zipf_exponent"`
	Listed       []LookupRow `json:"file_rows,omitempty"`
	// BytesPerEntry is the memory of the largest content table.
	BytesPerEntry float64 `json:"bytes_per_entry,omitempty"`
}

// MaxEntries lets the key sequence name each key.
const MaxEntries = maxKeys

var verdicts = []string{"aborted", "drop", "pass", "tx", "redirect"}

// Lookup times the paths on one core. The rounds of one size take turns, so that
// a slow spell of the machine falls on all paths alike.
func Lookup(ctx context.Context, o LookupOptions) (*LookupResult, error) {
	r := &LookupResult{Machine: thisMachine(), Packets: o.Packets, Rows: []LookupRow{}, Zipf: []LookupRow{}}
	r.ZipfExponent = cmp.Or(o.ZipfExponent, 1)
	return r, onCore(0, func() error {
		d, err := newDriver(true)
		if err != nil {
			return err
		}
		defer d.close()
		for _, entries := range slices.Sorted(slices.Values(o.Entries)) {
			s := &stage{entries: entries, driver: d, shared: map[tablesKind]*xdp.Datapath{}}
			if err := r.measure(ctx, o, s); err != nil {
				return err
			}
		}
		return nil
	})
}

func (r *LookupResult) measure(ctx context.Context, o LookupOptions, s *stage) error {
	defer s.close()
	for i, path := range o.Paths {
		o.Progress(fmt.Sprintf("%d entries: filling tables", s.entries), i, len(o.Paths))
		if err := s.add(ctx, path); err != nil {
			return err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(o.Programs)) {
		o.Progress(fmt.Sprintf("%d entries: opening flows through %s", s.entries, name), 0, 1)
		if err := s.addExternal(ctx, name, o.Programs[name], o.ProgramsGetContents); err != nil {
			return err
		}
	}
	if o.Capture != nil {
		if err := s.addCapture(o.Capture); err != nil {
			return err
		}
	}
	if full := s.shared[fullContent]; full != nil {
		r.BytesPerEntry = float64(full.ContentBytes()) / float64(s.entries)
	}
	for _, keys := range o.Keys {
		var sequence []uint32
		var rows *[]LookupRow
		switch keys {
		case Uniform:
			sequence, rows = uniformKeys(s.entries), &r.Rows
		case Zipf:
			sequence, rows = zipfKeys(s.entries, r.ZipfExponent), &r.Zipf
		case Listed:
			sequence, rows = o.List.repeated(), &r.Listed
		}
		timed, err := s.time(ctx, o, keys, sequence)
		if err != nil {
			return err
		}
		*rows = append(*rows, timed...)
	}
	return nil
}

func (s *stage) time(ctx context.Context, o LookupOptions, keys Keys, sequence []uint32) ([]LookupRow, error) {
	drawn := map[*driver]bool{}
	for _, sub := range s.subjects {
		if !drawn[sub.driver] && !sub.replays {
			drawn[sub.driver] = true
			sub.driver.draw(sequence)
		}
	}
	rows := make([]LookupRow, len(s.subjects))
	for round := range o.Rounds {
		o.Progress(fmt.Sprintf("%d entries: %s keys", s.entries, keys), round, o.Rounds)
		for i, sub := range s.subjects {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			if err := sub.sample(&rows[i], o.Packets); err != nil {
				return nil, fmt.Errorf("%s: %w", sub.name, err)
			}
		}
	}
	for i, sub := range s.subjects {
		row := &rows[i]
		row.Path, row.Entries = sub.name, s.entries
		row.NsPerPacket, row.MinNs, row.MaxNs = spread(row.Samples)
	}
	return rows, nil
}

// leastOnPath allows for flows that find no room for a pin, and for keys whose
// color mask is empty.
const leastOnPath = 0.98

func (sub *subject) sample(row *LookupRow, packets int) error {
	if sub.flows != nil {
		if err := sub.flows.renew(); err != nil {
			return err
		}
	}
	if err := sub.driver.aim(sub.program, sub.script); err != nil {
		return err
	}
	// The other paths have had the CPU's caches, so this one first gets them back.
	if _, _, err := sub.driver.run(packets/2 + 1); err != nil {
		return err
	}
	var before, after steer.Counters
	var err error
	if sub.datapath != nil {
		before, err = sub.datapath.Counters()
		if err != nil {
			return err
		}
	}
	ns, verdict, err := sub.driver.run(packets)
	if err != nil {
		return err
	}
	row.Samples, row.Verdict = append(row.Samples, ns), verdicts[min(int(verdict), len(verdicts)-1)]
	if sub.datapath == nil {
		return nil
	}
	after, err = sub.datapath.Counters()
	if err != nil {
		return err
	}
	counted := after.Since(before)
	var total uint64
	for _, count := range counted[:steer.Failover] {
		total += count.Packets
	}
	var onPath uint64
	for _, outcome := range sub.outcomes {
		onPath += counted[outcome].Packets
	}
	row.OnPath = float64(onPath) / float64(total)
	unpinned := float64(counted[steer.PinFull].Packets) / float64(total)
	if !sub.replays && (row.OnPath-unpinned < leastOnPath || counted[steer.NoRoute].Packets > 0) {
		return fmt.Errorf("the packets did not take this path: %v", counted.Packets())
	}
	return nil
}
