// Package uncached names the reasons for which a response is not cached. Caches count
// bytes by them, and the controller shows them to the operator.
package uncached

// Reason says why a response was not stored, as a token of Cache-Status.
type Reason string

// These reasons lie in the response's fields, or in the store.
const (
	Private      Reason = "private"
	NoStore      Reason = "no-store"
	Authorized   Reason = "authorized"
	SetsCookie   Reason = "set-cookie"
	VariesOnAll  Reason = "vary"
	OtherStatus  Reason = "status"
	NoLifetime   Reason = "no-lifetime"
	UnprovenPart Reason = "unproven"
	NotAdmitted  Reason = "not-admitted"
)

// Sentence explains a reason to an operator.
func (r Reason) Sentence() string {
	return map[Reason]string{
		Private:      "the response, or a redirect on the way to it, is private",
		NoStore:      "the request or the response says no-store",
		Authorized:   "the request had credentials, and the response is not public",
		SetsCookie:   "the response sets a cookie and has no lifetime",
		VariesOnAll:  "the response says Vary: *",
		OtherStatus:  "responses with that status are kept only if the origin gives them a lifetime",
		NoLifetime:   "the response has neither a lifetime nor a validator",
		UnprovenPart: "it is a part without a strong validator, or nothing would show whether it is whole",
		NotAdmitted:  "it may be shared, but was not admitted or found no room",
	}[r]
}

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
