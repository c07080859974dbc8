package steer

// Counter indexes a switch's counters, in the XDP program and in the P4
// program's counter array alike. Pinned maps store these numbers, so they never
// change.
type Counter uint8

// Every packet counts in exactly one of the outcomes, Other to HopLimit. The
// rest are notes, counted as well.
const (
	Other     Counter = iota // not ours; untouched
	Arrival                  // decapsulated for the local cache
	Transit                  // encapsulated for another node; forwarded
	Pinned                   // kept on its node, by a pin or because its entry is changing
	Content                  // the stages of Tables.Decide
	Pool                     //
	Color                    //
	Partition                //
	Miss                     //
	Intercept                // a subscriber's port-80 flow, first packet or later
	VLAN                     // has tags that the switch does not steer; untouched
	Malformed                // cut short; dropped
	Refused                  // a tunnel that we do not accept; dropped
	HopLimit                 // expires here

	Failover // the chosen node was replaced
	Unpinned // has no ports to pin by
	PinFull  // found no room for its pin
	TooBig   // would pass the MTU of its tunnel or its link; answered with an ICMP error
	NoRoute  // no next hop is known
	NumCounters
)

var counterNames = [NumCounters]string{
	"other", "arrival", "transit", "pinned", "content", "pool", "color", "partition", "miss", "intercept",
	"vlan", "malformed", "refused", "hop_limit", "failover", "unpinned", "pin_full", "too_big", "no_route",
}

func (c Counter) String() string { return counterNames[c] }

// Count is one counter. Bytes are frame lengths on arrival.
type Count struct{ Packets, Bytes uint64 }

// Counters is all of a switch's counters.
type Counters [NumCounters]Count

// Packets returns the packet counts by name.
func (c *Counters) Packets() map[string]uint64 {
	packets := make(map[string]uint64, len(c))
	for i, count := range c {
		packets[Counter(i).String()] = count.Packets
	}
	return packets
}

// Since returns what was counted after an earlier reading.
func (c Counters) Since(before Counters) Counters {
	for i := range c {
		c[i].Packets -= before[i].Packets
		c[i].Bytes -= before[i].Bytes
	}
	return c
}
