package logformat

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"
)

// triple reads the "time id size" of cache simulators. Further columns must be
// numbers. Wikimedia's upload trace has the image's type before the size.
type triple struct {
	found origins
	cells [][]byte
	wide  bool
}

func (p *triple) describe() (string, *origins) { return "columns without a header", &p.found }

func (p *triple) assumption() string {
	if !p.wide {
		return ""
	}
	return "has more than three columns and no header, so the first were taken as time, id and size; " +
		"if they are not, name them as in --log-columns time,-,id,size"
}

func (p *triple) parse(line []byte, r *record) error {
	for _, delimiter := range [...]byte{' ', ',', ';', '|'} {
		p.cells = splitCells(p.cells[:0], line, delimiter)
		if len(p.cells) >= 3 && isNumber(p.cells[0]) {
			break
		}
	}
	if len(p.cells) < 3 || !isCount(p.cells[0]) {
		return errFields
	}
	size, origin := 2, "column 3"
	if len(p.cells) == 5 && !isNumber(p.cells[2]) && bytes.IndexByte(p.cells[4], '.') > 0 {
		size, origin = 3, "column 4"
	}
	for _, cell := range p.cells[size+1:] {
		if len(cell) > 0 && string(cell) != "-" && !isNumber(cell) {
			return errFields
		}
	}
	r.fields[fieldTime], r.fields[fieldID], r.fields[fieldSize] = p.cells[0], p.cells[1], p.cells[size]
	p.found[fieldTime], p.found[fieldID], p.found[fieldSize] = "column 1", "column 2", origin
	p.wide = p.wide || size == 2 && len(p.cells) > 3
	return nil
}

// ids reads libCacheSim's text traces, which have an object's ID on each line.
type ids struct {
	// anyWord is set where the user has named the format. Detection takes only numbers.
	anyWord bool
}

func (ids) describe() (string, *origins) { return "a list of IDs", new(fixed(fieldID)) }

func (p ids) parse(line []byte, r *record) error {
	if word, rest := cutWord(line); len(rest) > 0 || !p.anyWord && !isNumber(word) {
		return errFields
	}
	r.fields[fieldID], r.fields[fieldSize] = line, []byte{}
	return nil
}

// binaryTrace is the layout of one of libCacheSim's binary traces. A record starts
// with a time of 32 bits, an ID of 64 and a size, all little-endian.
type binaryTrace struct {
	name           string
	header, record int
	wideSize       bool
	id             []byte
}

const (
	oracleRecord = 24
	lcsMagic     = 0x123456789abcdef0
	lcsHeader    = 8192
	// trafficServerMagic starts each buffer of Traffic Server's binary logs.
	trafficServerMagic = 0xaceface
)

// lcsRecords are the sizes of a record in the versions of the lcs format, from 1.
var lcsRecords = []int{24, 28, 36, 40, 44, 52, 68, 100}

// IsBinary reports whether a file starts like a binary log. It is for input.Options.
func IsBinary(head []byte) bool {
	layout, err := binaryLayout(head)
	return layout != nil || err != nil
}

// binaryLayout returns nil for a file that is no binary log.
func binaryLayout(head []byte) (*binaryTrace, error) {
	switch {
	case len(head) < oracleRecord:
		return nil, nil
	case binary.LittleEndian.Uint32(head) == trafficServerMagic:
		return nil,
			errors.New("is a binary log of Traffic Server; pipe it through traffic_logcat and give - as the file")
	case binary.LittleEndian.Uint64(head) == lcsMagic:
		version := binary.LittleEndian.Uint64(head[8:])
		if version < 1 || version > uint64(len(lcsRecords)) {
			return nil, fmt.Errorf("is an lcs trace of version %d; convert it to oracleGeneral with traceConv", version)
		}
		return &binaryTrace{
			name: "libCacheSim's lcs format", header: lcsHeader, record: lcsRecords[version-1], wideSize: version >= 3,
		}, nil
	case isOracleGeneral(head):
		return &binaryTrace{name: "libCacheSim's oracleGeneral format", record: oracleRecord}, nil
	}
	return nil, nil
}

// isOracleGeneral goes by the last field of each record, as the format has no
// magic number: it counts requests, or says that the object never comes again.
func isOracleGeneral(head []byte) bool {
	const maxRequests = 1 << 36
	records, sized := 0, 0
	for ; len(head) >= oracleRecord; head = head[oracleRecord:] {
		next := int64(binary.LittleEndian.Uint64(head[16:]))
		if next < -2 || next > maxRequests && next != math.MaxInt64 {
			return false
		}
		records++
		if binary.LittleEndian.Uint32(head[12:]) > 0 {
			sized++
		}
	}
	return sized > records/2
}

func (b *binaryTrace) decode(record []byte, e *Entry) error {
	size := uint64(binary.LittleEndian.Uint32(record[12:]))
	if b.wideSize {
		size = binary.LittleEndian.Uint64(record[12:])
	}
	if size >= maxSize {
		return errSize
	}
	b.id = strconv.AppendUint(b.id[:0], binary.LittleEndian.Uint64(record[4:]), 10)
	*e = Entry{Time: float64(binary.LittleEndian.Uint32(record)), Target: b.id, Size: int64(size)}
	return nil
}
