package rules

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
)

// Packed returns the rules as a controller sends them: one document, with the hosts of its lists
// among the origins. It is nil for a nil Set, and the caller must not change it.
func (s *Set) Packed() []byte {
	if s == nil {
		return nil
	}
	return s.packed
}

// Digest is equal for two sets that key, store and share alike, however their files are written
// and whichever way they reach the origins. It is "" where there are no rules.
func (s *Set) Digest() string {
	if s == nil {
		return ""
	}
	return s.digest
}

// pack follows the last add.
func (s *Set) pack() {
	all := []*written{}
	sum := sha256.New()
	for _, r := range s.rules {
		w := r.written
		if len(w.Origins) == 0 { // its lists are empty
			continue
		}
		all = append(all, w)
		fmt.Fprintf(sum, "%q %q %q %q %t\n", w.Origins, w.Path, r.Mark, w.Follow, w.Tunnel)
		// Nodes of different releases compare digests, so a later setting adds to the text only where it is used.
		if w.AnyHost || w.FetchOnHead || w.Heartbeat || w.Registry != "" {
			fmt.Fprintf(sum, "%t %t %t %q\n", w.AnyHost, w.FetchOnHead, w.Heartbeat, w.Registry)
		}
	}
	s.packed, _ = json.Marshal(document{Version: version, Rules: all}) // strings and booleans always marshal
	if len(all) > 0 {
		s.digest = fmt.Sprintf("%x", sum.Sum(nil)[:6])
	}
}

// unpack refuses a setting that it does not know: without it, a rule would mean something else.
func unpack(packed []byte) (*Set, error) {
	var d document
	decoder := json.NewDecoder(bytes.NewReader(packed))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&d); err != nil {
		return nil, fmt.Errorf("%w; upgrade this node", err)
	}
	if d.Version != version {
		return nil, fmt.Errorf("%w; give this node the controller's release", errVersion)
	}
	s := newSet()
	for _, w := range d.Rules {
		if m := s.add(cmp.Or(w, &written{}), ""); m != nil {
			return nil, fmt.Errorf("%w; give this node the controller's release", m.error)
		}
	}
	s.pack()
	return s, nil
}
