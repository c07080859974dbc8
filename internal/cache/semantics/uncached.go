package semantics

// These reasons lie in how the node handled a request, and not in the response's fields. They
// appear in the counts of uncached bytes, and never in Cache-Status.
const (
	Tunnelled   Reason = "tunnel"
	Unlisted    Reason = "unlisted"
	OtherMethod Reason = "method"
	Bypassed    Reason = "bypass"
	Expired     Reason = "expired"
)

// Summary says why a host's responses are not cached. A reason from a later release stands for itself.
func (r Reason) Summary() string {
	summary, known := summaries[r]
	if !known {
		return string(r)
	}
	return summary
}

var summaries = map[Reason]string{
	Private:      "the origin marks its responses private",
	NoStore:      "the requests or the responses say no-store",
	Authorized:   "the requests carry credentials, and the responses are not public",
	SetsCookie:   "the responses set a cookie and have no lifetime",
	VariesOnAll:  "the responses say Vary: *",
	OtherStatus:  "the responses are errors or redirects without a lifetime",
	NoLifetime:   "the responses have neither a lifetime nor a validator",
	UnprovenPart: "nothing shows that a response is whole, or that its ranges belong together",
	NotAdmitted:  "the responses may be cached, but were not admitted or found no room",
	Tunnelled:    "it is HTTPS, which passes through a tunnel",
	Unlisted:     "no origin and no rule lists this host",
	OtherMethod:  "the requests are neither GET nor HEAD",
	Bypassed:     "the requests have a body, a login, or a range or condition that only the origin can answer",
	Expired:      "the stored copies expire, and the origin then sends the whole body again",
}
