package nodeinfo

import "huecache/internal/address"

// Health is what a node has measured on its data paths.
type Health struct {
	// Paths has one for each other member.
	Paths []Path `json:"paths"`
	// Unreachable lists the origins and the parent that cannot be reached, as host:port.
	Unreachable []string `json:"unreachable,omitempty"`
	// Behind says that it may have missed purges, and so revalidates what it has stored.
	Behind bool `json:"behind,omitempty"`
	// Problems are sentences on what fails although the node is up, such as a setting that it has refused.
	Problems []string `json:"problems,omitempty"`
	// Rules is zero from a release that has none.
	Rules RulesState `json:"rules,omitzero"`
}

// RulesState says which rules a node or a controller has.
type RulesState struct {
	// Digest is that of the rules in force; "" if there are none.
	Digest string `json:"digest,omitempty"`
	Count  int    `json:"count,omitempty"`
	// Own says that a node has a file, and so ignores the controller's.
	Own bool `json:"own,omitempty"`
	// Refused says why later rules are not in force.
	Refused string `json:"refused,omitempty"`
}

// Path is the way from a node to a peer and back.
type Path struct {
	Node address.Node `json:"node"`
	// Problem is empty while requests get through.
	Problem     string  `json:"problem,omitempty"`
	RoundTripMS float64 `json:"round_trip_ms"`
	Encrypted   bool    `json:"encrypted"`
}
