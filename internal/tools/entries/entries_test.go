package entries_test

import (
	"bytes"
	"errors"
	"io"
	"iter"
	"maps"
	"net/netip"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"huecache/internal/address"
	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/p4rt/p4rttest"
	"huecache/internal/dataplane/steer"
	"huecache/internal/tools/entries"
)

func byKey(t *steer.Tables) map[steer.Key]steer.Action {
	all := map[steer.Key]steer.Action{}
	for e := range t.Entries() {
		all[e.Key] = e.Action
	}
	return all
}

func randomTables(t *rapid.T) *steer.Tables {
	node := func() address.Node { return rapid.Custom(drawNode).Draw(t, "node") }
	prefix := func() netip.Prefix {
		a, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), 16, 16).Draw(t, "address"))
		return netip.PrefixFrom(a, rapid.IntRange(0, 128).Draw(t, "bits")).Masked()
	}
	mask, bits := address.Mask(rapid.Uint16().Draw(t, "mask")), rapid.Uint8Range(0, steer.SliceBits).Draw(t, "bits")
	slice := rapid.Uint16Range(0, 4095).Draw(t, "slice") >> (steer.SliceBits - bits) << (steer.SliceBits - bits)
	hash := address.Hash(rapid.Uint64Range(uint64(address.MinHash), uint64(address.MaxHash)).Draw(t, "hash"))
	class := address.Class(rapid.Uint8Range(0, 15).Draw(t, "class"))
	tags := rapid.SampledFrom([]steer.Tags{{}, {0x81000064}, {0x88a80064, 0x8100a007}}).Draw(t, "tags")
	return &steer.Tables{
		Site: address.DefaultSite, Self: node(), MTU: rapid.Uint16Min(steer.MinMTU).Draw(t, "mtu"),
		Nodes:    map[address.Node]bool{node(): rapid.Bool().Draw(t, "alive")},
		Failover: map[address.Node]address.Node{node(): node()},
		Content:  []steer.ContentEntry{steer.NewContentEntry(hash, node())},
		Colors: []steer.ColorRule{
			{Value: mask & 0x5555, Mask: mask, Priority: rapid.Int32Min(1).Draw(t, "priority"), Node: node()},
		},
		Partitions: []steer.PartitionRule{{Class: class, Slice: slice, Bits: bits, Node: node()}},
		DSCP:       map[address.Class]uint8{class: rapid.Uint8Range(0, steer.MaxDSCP).Draw(t, "dscp")},
		Clients:    []netip.Prefix{steer.Mapped(netip.MustParsePrefix("0.0.0.0/0"))},
		Servers:    map[netip.Prefix]address.Node{prefix(): node()},
		Routes:     map[netip.Prefix]steer.Route{prefix(): {Port: rapid.Uint16Max(510).Draw(t, "port"), Tags: tags}},
	}
}

func drawNode(t *rapid.T) address.Node { return address.Node(rapid.Uint16Range(1, 4095).Draw(t, "id")) }

func TestEveryFormReadsBackWhateverTheNames(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tables := randomTables(t)
		hostile := rapid.String().Draw(t, "name") + "\"\ncontent 000000000100 node=1"
		names := &entries.Names{
			Nodes:    map[address.Node]string{tables.Self: hostile, tables.Content[0].Node(): hostile},
			Contents: map[address.Hash]string{tables.Content[0].Hash(): hostile},
		}
		for form, write := range map[string]func(io.Writer, iter.Seq[steer.Entry]) error{
			"text": names.WriteText, "JSON": names.WriteJSON,
			"P4Runtime": func(w io.Writer, all iter.Seq[steer.Entry]) error { return p4rt.WriteText(w, 1, all) },
		} {
			var text bytes.Buffer
			if err := write(&text, entries.Sorted(tables)); err != nil {
				t.Fatal(err)
			}
			file, err := new(entries.Names).Read(form, text.Bytes())
			if err != nil || !maps.Equal(byKey(tables), byKey(file.Tables())) {
				t.Fatalf("%s reads back otherwise (%v):\n%s", form, err, &text)
			}
		}
	})
}

func TestTheFormsInTheHelpAndNamesAreRead(t *testing.T) {
	names := &entries.Names{
		Nodes: map[address.Node]string{7: "New York"}, Contents: map[address.Hash]string{address.HashKey("42"): "42"},
	}
	text := strings.Join(entries.Forms[:], "\n") + "\n\n# a comment\n\tCONTENT  /a#b node=\"new york\" # why\n" +
		"content 42 node=3"
	file, err := names.Read("forms", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	if tables := file.Tables(); file.Len() != len(entries.Forms)+2 || tables.ContentNode(address.HashKey("/a")) != 7 ||
		tables.ContentNode(address.HashKey("42")) != 3 ||
		tables.ContentNode(address.HashKey("http://origin.example/film.mp4")) != 2 {
		t.Errorf("read as %+v", tables)
	}
}

const spreadUpdate = `device_id: 1
election_id { low: 1 }
updates
{
  type: INSERT  # a brace } in a comment
  entity { table_entry {
    table_id: 33554436
    match { field_id: 1 exact { value: "}\x00" } }
    action { action { action_id: 16777220 params { param_id: 1 value: "\x02" } } }
  } }
}
`

func TestAWrongEntryIsRefusedWithItsLine(t *testing.T) {
	for text, want := range map[string]string{
		"nodes 1\ncontent 0000000000ff node=1":       "f:2: invalid entry",
		"nodes 1\n\ncontent ee9661e7367 node=1":      "f:3: \"ee9661e7367\" is neither",
		"content /a node=0":                          "f:1: node \"0\"",
		"content /a node=65537":                      "f:1: node \"65537\"",
		"content /a node=osaka":                      "--plan",
		"content /a":                                 "node needs a value",
		"content /a node=1 node=2":                   "twice",
		"content /a node=1 nod=2":                    "no field \"nod\"",
		"content /a 2":                               "name=value",
		"content /a node=\"1":                        "quote",
		"contents /a node=1":                         "no table",
		"content /a node=1\ncontent /a node=2":       "f:2: line 1 has another entry",
		"color 3/1 priority=1 node=1":                "no value bit outside",
		"color 1/1 node=1":                           "priority needs",
		"partition 0x801/1 node=1":                   "beyond its prefix",
		"partition 0/13 node=1":                      "prefix length",
		"classes 1 dscp=256":                         "from 0 to 63",
		"site fd00::/48 node=1 mtu=1280":             "MTU is below",
		"site fd00::/64 node=1":                      "/48",
		"clients 10.0.0.1/8":                         "write 10.0.0.0/8",
		"routes ::/0 port=511 source= destination=x": "from 0 to 510",

		"{\"entries\": [\n{\"table\": \"nodes\", \"key\": 1},\n{\"table\": \"nodes\",\n\"key\": 0}]}": "f:3: node",
		"{\"entries\": [\n{\"table\": \"nodes\", \"key\": 1},\n":                                      "f:2: ",
		"[]": "table dump --json",

		spreadUpdate + "updates {\n type: SOMETHING }":               "f:13: ",
		spreadUpdate + "updates { type: DELETE }":                    "f:12: only the INSERT",
		spreadUpdate + "updates {\n":                                 "f:12: ",
		strings.Replace(spreadUpdate, `"\x02"`, `"\x00"`, 1):         "f:3: invalid entry",
		strings.Replace(spreadUpdate, "33554436", "33554499", 1):     "f:3: no table",
		strings.Replace(spreadUpdate, `"\x02"`, `"\xff\xff\xff"`, 1): "f:3: ",
	} {
		_, err := new(entries.Names).Read("f", []byte(text))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v; want %q", text, err, want)
		}
	}
}

func TestLoadWritesTheDifferenceOrNothing(t *testing.T) {
	client, err := p4rt.Visit(t.Context(), p4rttest.Serve(t, steer.NewMemory(2)), false)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	load := func(text string) (entries.Written, error) {
		file, err := new(entries.Names).Read("f", []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		return entries.Load(t.Context(), client, file, file.IsWhole())
	}
	const whole = "site fd00::/48 node=1\nnodes 1\nnodes 2\n"
	for _, step := range []struct {
		text                        string
		inserted, modified, deleted int
	}{
		{entries.Forms[steer.RouteTable], 1, 0, 0},
		{whole + "content /a node=2", 4, 0, 0},
		{whole + "content /a node=2", 0, 0, 0},
		{"content /a node=1\ncontent /b node=1", 1, 1, 0},
		{whole + "content /c node=2\ncontent /d node=2", 2, 0, 2},
	} {
		w, err := load(step.text)
		if err != nil || w.Inserted != step.inserted || w.Modified != step.modified || w.Deleted != step.deleted {
			t.Fatalf("%q: %+v, %v", step.text, w, err)
		}
	}
	before, _ := client.Tables(t.Context())
	_, err = load("nodes 9\ncontent /c node=1\ncontent /e node=1")
	after, _ := client.Tables(t.Context())
	if !errors.Is(err, steer.ErrFull) || !strings.HasPrefix(err.Error(), "f:3: ") {
		t.Errorf("too many entries: %v", err)
	}
	if len(before.Routes) != 1 || !maps.Equal(byKey(before), byKey(after)) {
		t.Errorf("a refused file changed %+v to %+v", before, after)
	}
	if w, _ := load("\ncontent /c node=9"); len(w.Warnings) != 1 || !strings.HasPrefix(w.Warnings[0], "f:2: ") {
		t.Errorf("an entry for an unknown node: %+v", w)
	}
}

func TestChangesThatAreAlikeShareARow(t *testing.T) {
	var changes []inspect.Change
	for _, key := range []uint64{7, 1, 2, 3, 5} {
		changes = append(changes,
			inspect.Change{Table: steer.PartitionTable, Key: key, Before: 1, Now: 2},
			inspect.Change{Table: steer.ColorTable, Key: key, Now: address.Node(1 + key%2)})
	}
	var got []string
	for _, row := range new(entries.Names).ChangeRows(changes) {
		got = append(got, row.What())
	}
	const want = "0x0001 and 3 more tags|0x0002|0x001-0x003 class=0|0x005 class=0|0x007 class=0"
	if strings.Join(got, "|") != want {
		t.Errorf("rows: %q", got)
	}
}
