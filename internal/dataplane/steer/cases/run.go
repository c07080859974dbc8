// Package cases holds the packet tests that every implementation of the
// pipeline must pass: fixed cases with whole expected frames, and seeded random
// tables and packets checked against the model.
//
// Start with run.go, which says what a back end provides. The fixed cases are in fixed.go.
package cases

import (
	"encoding/hex"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
)

// Site is the prefix of all cases.
var Site = address.DefaultSite

// Ports is how many ports the next hops use, numbered from 1.
const Ports = 3

// Hop is the next hop of a node's pool.
func Hop(node address.Node) steer.Route {
	hi, lo := byte(node>>8), byte(node)
	return steer.Route{Port: uint16(node)%Ports + 1, Source: steer.MAC{2, 0, 0, 1, hi, lo},
		Destination: steer.MAC{2, 0, 0, 2, hi, lo}}
}

func routesTo(nodes ...address.Node) map[netip.Prefix]steer.Route {
	routes := map[netip.Prefix]steer.Route{}
	for _, n := range nodes {
		routes[Site.Pool(n)] = Hop(n)
	}
	return routes
}

// Pause is more than half of every back end's idle time, and less than all of it.
const Pause = 80 * time.Second

// Backend is a switch under test, with room for a few thousand pins and with
// SwitchMAC as its address.
type Backend struct {
	// Reset makes it as new.
	Reset func(testing.TB)
	// Load replaces the tables, and writes no entry that stays as it is. Each of
	// Routes is one pool.
	Load func(testing.TB, *steer.Tables)
	// Wait moves its clock on by Pause. Nothing else does.
	Wait func(testing.TB)
	// Lazy is as in model.Switch.
	Lazy bool
	// Process runs one frame.
	Process func(testing.TB, []byte) model.Result
	// Expect, if set, turns the XDP result for a frame into this back end's, for
	// the differences that docs/reference/pipeline.md states.
	Expect func(frame []byte, want model.Result) model.Result
}

// Model is the model as a back end.
func Model(lazy bool) Backend {
	var sw *model.Switch
	return Backend{
		Lazy:    lazy,
		Reset:   func(testing.TB) { sw = model.New(SwitchMAC); sw.Lazy = lazy },
		Load:    func(_ testing.TB, tables *steer.Tables) { sw.Load(tables) },
		Wait:    func(testing.TB) { sw.Wait(Pause) },
		Process: func(_ testing.TB, frame []byte) model.Result { return sw.Process(frame) },
	}
}

func (b Backend) check(t *testing.T, step int, frame []byte, want model.Result) {
	t.Helper()
	if b.Expect != nil {
		want = b.Expect(frame, want)
	}
	// cmp takes far longer over a frame than the switch does.
	if got := b.Process(t, frame); !reflect.DeepEqual(want, got) {
		diff := cmp.Diff(want, got)
		t.Fatalf("frame %d (-want +got):\n%s\ninput:\n%s", step, diff, hex.Dump(frame[:min(len(frame), 160)]))
	}
}

// Run runs the fixed cases.
func Run(t *testing.T, b Backend) { run(t, b, all()) }

// RunStateless runs those that need no pin, and no knowledge of a port's MAC address.
func RunStateless(t *testing.T, b Backend) {
	var apply []testCase
	for _, c := range all() {
		if slices.ContainsFunc(c.steps, func(s step) bool { return slices.Contains(s.want.Counted, steer.Pinned) }) {
			continue
		}
		c.steps = slices.DeleteFunc(c.steps, func(s step) bool {
			isForAnother := s.in != nil && steer.MAC(s.in) != SwitchMAC && steer.MAC(s.in) != broadcastMAC
			return isForAnother || slices.Contains(s.want.Counted, steer.Intercept)
		})
		apply = append(apply, c)
	}
	run(t, b, apply)
}

func run(t *testing.T, b Backend, cases []testCase) {
	changed := true
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			tables := fixedTables()
			changes := slices.ContainsFunc(c.steps, func(s step) bool { return s.change != nil })
			if changed || changes {
				b.Reset(t)
				b.Load(t, tables)
			}
			changed = changes
			for i, s := range c.steps {
				switch {
				case s.wait:
					b.Wait(t)
				case s.change != nil:
					s.change(tables)
					b.Load(t, tables)
				default:
					b.check(t, i, s.in, s.want)
				}
			}
		})
	}
}
