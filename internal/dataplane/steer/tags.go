package steer

import (
	"encoding/binary"
	"fmt"
	"strings"
)

// The Ethernet types of VLAN tags.
const (
	TypeVLAN = 0x8100 // 802.1Q
	TypeQinQ = 0x88a8 // 802.1ad
)

// Tag is a VLAN tag as it is on the wire: its Ethernet type, and then its priority and
// ID. Zero is none.
type Tag uint32

// NewTag returns a tag of the lowest priority.
func NewTag(etherType, id uint16) Tag { return Tag(etherType)<<16 | Tag(id) }

// ID returns the tag's VLAN.
func (t Tag) ID() uint16 { return uint16(t) & 0xfff }

func (t Tag) isValid() bool { return t>>16 == TypeVLAN || t>>16 == TypeQinQ }

// Tags are a frame's VLAN tags, the outer one first.
type Tags [2]Tag

// TagsOf reads up to two tags from an Ethernet frame.
func TagsOf(frame []byte) (tags Tags) {
	rest := frame[min(len(frame), 2*len(MAC{})):]
	for i := 0; i < len(tags) && len(rest) >= 4; i++ {
		tag := Tag(binary.BigEndian.Uint32(rest))
		if !tag.isValid() {
			break
		}
		tags[i], rest = tag, rest[4:]
	}
	return tags
}

// Bytes returns the tags as they follow a frame's addresses.
func (t Tags) Bytes() (wire []byte) {
	for _, tag := range t {
		if tag != 0 {
			wire = binary.BigEndian.AppendUint32(wire, uint32(tag))
		}
	}
	return wire
}

// String gives the IDs as Linux names VLAN devices, such as "100.7".
func (t Tags) String() string {
	var ids []string
	for _, tag := range t {
		if tag != 0 {
			ids = append(ids, fmt.Sprint(tag.ID()))
		}
	}
	return strings.Join(ids, ".")
}

func (t Tags) isValid() bool {
	return t == Tags{} || t[0].isValid() && (t[1] == 0 || t[1].isValid())
}
