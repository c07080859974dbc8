package nodeapi

import (
	"encoding/json"
	"fmt"

	"google.golang.org/protobuf/proto"

	"huecache/internal/protocol/nodeinfo"
)

// EncodeService returns nil for the zero Service, which is what an older controller's assignment has.
func EncodeService(s nodeinfo.Service) []byte {
	encoded, _ := json.Marshal(s) // strings and prefixes cannot fail
	if string(encoded) == "{}" {
		return nil
	}
	return encoded
}

func decodeService(encoded []byte) (s nodeinfo.Service, _ error) {
	if len(encoded) == 0 {
		return s, nil
	}
	if err := json.Unmarshal(encoded, &s); err != nil {
		return s, fmt.Errorf("origins and subscribers: %w", err)
	}
	s.Clients, s.Intercepted = nodeinfo.NewPrefixSet(s.Clients...), nodeinfo.NewPrefixSet(s.Intercepted...)
	return s, nil
}

// ServiceOf returns the encoded Service of an encoded assignment.
func ServiceOf(encoded []byte) []byte {
	var m Assignment
	_ = proto.Unmarshal(encoded, &m) // what cannot be read has none
	return m.Service
}
