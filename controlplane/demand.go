package controlplane

import (
	"cmp"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeapi"
)

// Bounds on one row of a report, so that a faulty node cannot exhaust the
// controller's memory or overflow its counts.
const (
	maxURL      = 8 << 10
	maxRequests = 1 << 32
	maxSize     = 1 << 50
)

// demand is what the caches have been asked for.
type demand struct {
	*term
	planNow  func(planning.Trigger)
	requests atomic.Int64

	mu       sync.Mutex
	network  *network
	table    planning.Demand
	exchange exchangeLedger
}

func newDemand(t *term, n *network, saved *savedDemand) *demand {
	d := &demand{term: t, network: n}
	d.exchange = exchangeLedger{Ledger: planning.NewLedger()}
	d.table.Table = planning.Restore(&saved.Table, n.Demand.Unplaced, time.Now())
	if !reflect.DeepEqual(saved.Rules, n.rules) {
		d.table.Rename(n.namer)
	}
	return d
}

// follow takes up a configuration and a placement.
func (d *demand) follow(n *network, placed func(address.Hash) bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !reflect.DeepEqual(d.network.rules, n.rules) {
		d.table.Rename(n.namer)
	}
	d.network, d.table.Limit, d.table.HalfLife = n, n.Demand.Unplaced, n.Demand.HalfLife
	d.table.Crowd.Threshold, d.table.Crowd.Window = n.FlashCrowd.Requests, n.FlashCrowd.Window
	if n.Plan.Manual {
		d.table.Crowd.Threshold = 0
	}
	d.table.SetPlaced(placed)
}

// with calls f under the lock.
func (d *demand) with(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
}

// count adds a node's report to the demand, and looks for flash crowds.
func (d *demand) count(node address.Node, rows []*nodeapi.Demand) {
	if len(rows) == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	n, now := d.network, time.Now()
	for _, row := range rows {
		if row.Requests <= 0 || row.Requests > maxRequests || row.Size < 0 || row.Size > maxSize ||
			max(len(row.Url), len(row.Key)) > maxURL {
			continue
		}
		name, err := d.name(row)
		if err != nil {
			continue
		}
		d.requests.Add(row.Requests)
		viewer := address.Node(row.Viewer)
		if _, known := n.byID[viewer]; !known || row.Viewer > uint32(address.MaxNode) {
			viewer = node
		}
		wanted, crowd := d.table.Count(viewer, name, cmp.Or(row.Url, row.Key), row.Size, row.Requests, now)
		d.table.Time(name.Hash, row.OriginDelayMs)
		if wanted && n.Exchange.Address != "" {
			d.exchange.Count(d.table.Table, name.Hash, row.Requests)
			if crowd {
				d.exchange.Earn(d.table.Table, name.Hash, false)
			}
		}
		if crowd {
			d.log.Info("flash crowd", "key", name.Key)
			d.planNow(planning.OnCrowd)
		}
	}
}

// name trusts a node's naming only where it agrees with a record: the node may
// still have older rules.
func (d *demand) name(row *nodeapi.Demand) (address.Name, error) {
	if r, _ := d.table.Find(address.Hash(row.Hash)); r != nil && r.Key == row.Key {
		return r.Name, nil
	}
	return d.network.namer.Name(cmp.Or(row.Url, row.Key))
}

// seed counts all of the rows, or none.
func (d *demand) seed(n *network, rows []Demand) error {
	names, nodes := make([]address.Name, len(rows)), make([]address.Node, len(rows))
	for i, row := range rows {
		place, err := n.findNode(row.Node)
		if i > 0 && row.URL == rows[i-1].URL {
			names[i] = names[i-1]
		} else if err == nil {
			names[i], err = n.namer.Name(row.URL)
		}
		if err == nil && (row.Size < 0 || row.Size > maxSize || row.Requests < 0) {
			err = fmt.Errorf("size %d or count %d is out of range", row.Size, row.Requests)
		}
		if err != nil {
			return fmt.Errorf("demand for %q: %w", row.URL, err)
		}
		nodes[i] = n.nodes[place].ID
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for i, row := range rows {
		d.table.Add(nodes[i], names[i], row.URL, row.Size, float64(row.Requests))
	}
	return nil
}
