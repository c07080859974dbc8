package nodeinfo

// Treatment is how one node treats a URL.
type Treatment struct {
	// Rule is the name of the one that applies, and StoredAs the URL from which the content's name comes.
	Rule     string `json:"rule,omitempty"`
	StoredAs string `json:"stored_as,omitempty"`
	// Why says, a sentence each, whether a response is stored, and why not.
	Why []string `json:"why,omitempty"`
}
