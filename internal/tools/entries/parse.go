package entries

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/inputs/input"
)

// maxPort is the highest of v1model's ports but one, which drops.
const maxPort = 510

// Forms shows an entry of each table.
var Forms = [steer.NumTables]string{
	steer.SiteTable:      "site fd68:7565:cac4::/48 node=1 mtu=1500",
	steer.NodeTable:      "nodes 2 alive=true",
	steer.FailoverTable:  "failover 2 node=3",
	steer.ContentTable:   "content http://origin.example/film.mp4 node=2",
	steer.ColorTable:     "color 0x0001/0x0001 priority=16 node=2",
	steer.PartitionTable: "partition 0x800/1 class=0 node=2",
	steer.ClassTable:     "classes 1 dscp=46",
	steer.ClientTable:    "clients 198.51.100.0/24",
	steer.ServerTable:    "servers 2001:db8:5::/48 node=1",
	steer.RouteTable:     "routes ::/0 port=1 source=02:00:00:00:00:01 destination=02:00:00:00:00:02",
}

// ParseTable reads a table's name.
func ParseTable(name string) (steer.Table, error) {
	var known []string
	for table := range steer.NumTables {
		if strings.EqualFold(name, table.String()) {
			return table, nil
		}
		known = append(known, table.String())
	}
	return 0, fmt.Errorf("there is no table %.40q; the tables are %s", name, strings.Join(known, ", "))
}

// Words splits a line at spaces that are not in double quotes. A word that starts with # ends the line.
func Words(line string) (words []string, _ error) {
	for {
		line = input.Trim(line)
		if line == "" || line[0] == '#' {
			return words, nil
		}
		end := strings.IndexFunc(line, func(r rune) bool { return unicode.IsSpace(r) || r == '"' })
		if end < 0 {
			return append(words, line), nil
		}
		word, rest := line[:end], line[end:]
		if rest[0] == '"' {
			quoted, err := strconv.QuotedPrefix(rest)
			if err != nil {
				return nil, errors.New("a double quote is not closed")
			}
			text, _ := strconv.Unquote(quoted) // QuotedPrefix has checked it
			word, rest = word+text, rest[len(quoted):]
		}
		words, line = append(words, word), rest
	}
}

// Parse reads the words of an entry: its table, its key, and fields written as name=value.
func (n *Names) Parse(words []string) (steer.Entry, error) {
	p, err := n.newParser(words)
	if err != nil {
		return steer.Entry{}, err
	}
	return p.entry()
}

// ParseKey is Parse for an entry that is to be deleted. Its action may be left out.
func (n *Names) ParseKey(words []string) (steer.Key, error) {
	p, err := n.newParser(words)
	if err != nil {
		return steer.Key{}, err
	}
	key := p.readKey()
	if p.err == nil && len(p.fields) > 0 {
		e, err := n.Parse(words)
		return e.Key, err
	}
	return key, p.finish()
}

// parser keeps the first error, and takes each field out of fields as it reads it.
type parser struct {
	names  *Names
	table  steer.Table
	key    string
	fields map[string]string
	err    error
}

func (n *Names) newParser(words []string) (*parser, error) {
	if len(words) == 0 {
		return nil, errors.New("the entry is empty")
	}
	table, err := ParseTable(words[0])
	if err != nil {
		return nil, err
	}
	p := &parser{names: n, table: table, fields: map[string]string{}}
	if len(words) == 1 {
		return p, nil
	}
	p.key = words[1]
	for _, word := range words[2:] {
		name, value, isField := strings.Cut(word, "=")
		_, repeated := p.fields[name]
		if !isField {
			p.failf("%.60q is not written as name=value", word)
		} else if repeated {
			p.failf("%.40q is given twice", name)
		}
		p.fields[name] = value
	}
	return p, nil
}

func (p *parser) failf(format string, args ...any) {
	if p.err == nil {
		p.err = fmt.Errorf(format, args...)
	}
}

func (p *parser) check(err error) {
	if err != nil {
		p.failf("%w", err)
	}
}

func (p *parser) finish() error {
	if len(p.fields) > 0 {
		p.failf("%s has no field %.40q", p.table, slices.Min(slices.Collect(maps.Keys(p.fields))))
	}
	if p.err != nil {
		return fmt.Errorf("%w; an entry looks like: %s", p.err, Forms[p.table])
	}
	return nil
}

func (p *parser) entry() (steer.Entry, error) {
	e := steer.Entry{Key: p.readKey(), Action: p.readAction()}
	if err := p.finish(); err != nil {
		return e, err
	}
	return e, e.Validate()
}

func (p *parser) readKey() steer.Key {
	k := steer.Key{Table: p.table}
	if p.key == "" && p.table != steer.SiteTable {
		p.failf("the key is missing")
	}
	first, second, _ := strings.Cut(p.key, "/")
	switch p.table {
	case steer.SiteTable:
	case steer.NodeTable, steer.FailoverTable:
		k.Node = p.node(p.key)
	case steer.ContentTable:
		k.Hash = p.hash(p.key)
	case steer.ColorTable:
		k.Value = address.Mask(p.number("the value", first, math.MaxUint16))
		k.Mask = address.Mask(p.number("the mask", second, math.MaxUint16))
		k.Priority = int32(p.number("priority", p.field("priority", ""), math.MaxInt32))
	case steer.PartitionTable:
		k.Slice = uint16(p.number("the slice", first, 1<<steer.SliceBits-1))
		k.Bits = uint8(p.number("the prefix length", second, steer.SliceBits))
		k.Class = address.Class(p.number("class", p.field("class", "0"), uint64(address.MaxClass)))
	case steer.ClassTable:
		k.Class = address.Class(p.number("the class", p.key, uint64(address.MaxClass)))
	default:
		k.Prefix = p.prefix(p.key)
	}
	return k
}

func (p *parser) readAction() (a steer.Action) {
	var err error
	switch p.table {
	case steer.SiteTable:
		a.Site, err = address.ParseSite(p.key)
		p.check(err)
		a.Node = p.node(p.field("node", ""))
		a.MTU = uint16(p.number("mtu", p.field("mtu", fmt.Sprint(steer.DefaultMTU)), math.MaxUint16))
	case steer.NodeTable:
		a.Alive, err = strconv.ParseBool(p.field("alive", "true"))
		if err != nil {
			p.failf("alive is true or false")
		}
	case steer.ClassTable:
		a.DSCP = uint8(p.number("dscp", p.field("dscp", ""), steer.MaxDSCP))
	case steer.ClientTable:
	case steer.RouteTable:
		a.Port = uint16(p.number("port", p.field("port", ""), maxPort))
		a.Source, a.Destination = p.mac("source"), p.mac("destination")
		a.Tags = p.tags()
	default:
		a.Node = p.node(p.field("node", ""))
	}
	return a
}

// field returns a field's text. One without a fallback is required.
func (p *parser) field(name, fallback string) string {
	text, given := p.fields[name]
	delete(p.fields, name)
	if text == "" && (given || fallback == "") {
		p.failf("%s needs a value", name)
	}
	return cmp.Or(text, fallback)
}

// number reads decimal digits, or hexadecimal ones after 0x. A leading 0 does not mean octal.
func (p *parser) number(what, text string, most uint64) uint64 {
	digits, isHex := strings.CutPrefix(strings.ToLower(text), "0x")
	base := 10
	if isHex {
		base = 16
	}
	value, err := strconv.ParseUint(digits, base, 64)
	if err != nil || value > most {
		p.failf("%s is %.40q, and must be a number from 0 to %d", what, text, most)
	}
	return value
}

func (p *parser) node(text string) address.Node {
	node, err := p.names.FindNode(text)
	p.check(err)
	return node
}

// hash reads a hash, or the URL or the path of a content. An opaque ID could be a mistyped
// hash, so it counts only if a content is known by it.
func (p *parser) hash(text string) address.Hash {
	if strings.HasPrefix(text, "/") || strings.Contains(text, "://") {
		name, err := p.names.Learn(text)
		p.check(err)
		return name.Hash
	}
	const digits = 12
	hex := strings.TrimPrefix(text, "0x")
	value, err := strconv.ParseUint(hex, 16, 64)
	if err == nil && len(hex) == digits {
		return address.Hash(value)
	}
	named := address.Hash(p.names.Naming.Content(text).Hash)
	if _, known := p.names.Contents[named]; !known {
		p.failf("%.60q is neither a URL nor a hash of %d hexadecimal digits", text, digits)
	}
	return named
}

func (p *parser) prefix(text string) netip.Prefix {
	prefix, err := netip.ParsePrefix(text)
	switch {
	case err != nil:
		p.failf("%.60q is not a prefix", text)
	case prefix != prefix.Masked():
		p.failf("%s has bits set beyond its length; write %s", prefix, prefix.Masked())
	case p.table == steer.RouteTable && prefix.Addr().Is4():
		p.failf("BMv2 routes IPv6 only")
	}
	return steer.Mapped(prefix)
}

// tags is the inverse of formatTags.
func (p *parser) tags() (tags steer.Tags) {
	if _, given := p.fields["vlan"]; !given {
		return tags
	}
	const maxID = 4095
	words := strings.SplitN(p.field("vlan", ""), ".", len(tags))
	for i, word := range words {
		tags[i] = steer.Tag(p.number("a VLAN tag", word, math.MaxUint32))
		if tags[i] <= maxID {
			tags[i] = steer.NewTag(steer.TypeVLAN, uint16(tags[i]))
		}
	}
	return tags
}

func (p *parser) mac(name string) (mac steer.MAC) {
	text := p.field(name, "")
	parsed, err := net.ParseMAC(text)
	if err != nil || len(parsed) != len(mac) {
		p.failf("%s is %.40q, which is no MAC address", name, text)
	}
	copy(mac[:], parsed)
	return mac
}
