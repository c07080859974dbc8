package nodeapi

import (
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeinfo"
)

// Knowledge is the JSON of an Answer: what a cache knows of a URL.
type Knowledge struct {
	// Explanation is nil unless the cache keeps a directory.
	*directory.Explanation
	Treatment nodeinfo.Treatment `json:"treatment"`
	// Stored says whether the cache itself has the whole object. It is nil if the cache cannot tell.
	Stored *bool `json:"stored,omitempty"`
	// Fetched is nil unless the question asked for a fetch, and the cache can make one.
	Fetched *nodeinfo.Fetched `json:"fetched,omitempty"`
}
