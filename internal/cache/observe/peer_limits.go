package observe

// The limits of a node's dealings with its peers. docs/operate/cache-peers.md says what happens at each.
const (
	LinkQueue        Limit = "link_queue"
	LinkMessage      Limit = "link_message"
	LinkSilence      Limit = "link_silence"
	HomeConnection   Limit = "home_connection"
	Trials           Limit = "trials"
	PurgeWait        Limit = "purge_wait"
	InvalidationWait Limit = "invalidation_wait"
	PurgeLease       Limit = "purge_lease"
	CatchUpWait      Limit = "catch_up_wait"
)

var peerLimits = []Limit{
	LinkQueue, LinkMessage, LinkSilence, HomeConnection, Trials, PurgeWait, InvalidationWait, PurgeLease, CatchUpWait,
}
