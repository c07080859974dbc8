package purgelog

import (
	"slices"

	"huecache/internal/address"
)

// Message is both a call from a node, to a peer or the controller, and the reply.
type Message struct {
	Have Vector `json:"have"`
	// Runs are what the other end lacked when it last spoke.
	Runs []Run `json:"runs,omitempty"`
	// Current says that the sender has missed no purge, so that whoever has all that it has has missed none.
	Current bool `json:"current,omitempty"`
	// Keying is equal on two nodes that give a URL the same key. It is empty from a release that knows no batches.
	Keying string `json:"keying,omitempty"`

	// Author is the caller, and Awaited are those of its numbers for which an operator waits.
	Author  Author   `json:"author,omitempty"`
	Awaited []uint64 `json:"awaited,omitempty"`
	// Found is a node's reply to that: how many objects each of them has removed.
	Found map[uint64]int `json:"found,omitempty"`
	// Sweeping says that one of those counts is not complete.
	Sweeping bool `json:"sweeping,omitempty"`
	// Applied is the controller's: the caller's last number that each node is known to have.
	Applied map[address.Node]uint64 `json:"applied,omitempty"`

	// Question is a key, and makes a call one to its home that exchanges no entries.
	// Unheld is the reply if no node but the caller holds it.
	Question []byte `json:"question,omitempty"`
	Unheld   bool   `json:"unheld,omitempty"`
}

// NoStore is the Keying of a copy that only passes entries on.
const NoStore = "none"

// Offer returns the message for a copy that has a vector and a Keying. For nil, which is unknown, it has no runs.
func (l *Log) Offer(theirs Vector, keying string) Message {
	m := Message{Have: l.Have()}
	if theirs != nil {
		m.Runs = l.Since(theirs, MessageBytes)
	}
	if keying == "" {
		m.Runs = withoutBatches(m.Runs)
	}
	return m
}

// Urgent reports whether runs have an operator's purge, which must reach the disk at once.
func Urgent(runs []Run) bool {
	return slices.ContainsFunc(runs, func(r Run) bool {
		return slices.ContainsFunc(r.Entries, func(e Entry) bool { return !e.Unsafe })
	})
}

// Known returns a vector that a message has carried. It is never nil.
func Known(have Vector) Vector {
	if have == nil {
		return Vector{}
	}
	return have
}
