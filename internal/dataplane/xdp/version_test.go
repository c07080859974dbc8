//go:build linux

package xdp

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"testing"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/lab/labtest"
)

// Released switches have pinned these very bytes. If this test fails, raise
// layoutVersion and migrate version 1.
func TestLayoutVersion1(t *testing.T) {
	if size := binary.Size(tables{}); size != 409_792 {
		t.Errorf("the small tables take %d bytes", size)
	}
	key := steer.Key{Table: steer.ServerTable, Prefix: netip.MustParsePrefix("2001:db8::/32"), Priority: 1, Node: 2,
		Value: 3, Mask: 4, Slice: 5, Class: 6, Bits: 7}
	for want, record := range map[string]any{
		"20010db8000000000000000000000000" + "01000000" + "0200030004000500" +
			"08060720": storeKey(key),
		"fd687565cac4" + "0100" + "dc05" + "2e01": storedAction{address.DefaultSite, 1, 1500, 46,
			true},
		"0100000001000000" + "0200000000000000" + "0300000000000000" + "0400000000000000" +
			"0500000000000000": meta{1, 1, 2, 3, 4, 5},
	} {
		if got := hex.EncodeToString(labtest.Must(binary.Append(nil, binary.LittleEndian, record))); got != want {
			t.Errorf("%T is stored as %s, not %s", record, got, want)
		}
	}
	table := openHashTable(make([]bucket, 1000), 0x0123456789abcdef, contentShift)
	if err := table.set(0xee9661e73678, 0xabc); err != nil {
		t.Fatal(err)
	}
	if got := table.buckets[407][0]; got != 0x1dd2cc3ce6cf0abc {
		t.Errorf("the entry's slot holds %#x", got)
	}
}
