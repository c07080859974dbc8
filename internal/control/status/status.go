// Package status is what a controller shows its operators, and the page that
// draws it. Start with status.go, which has the data, and day.go, which has the last day's
// traffic. Scripts rely on the JSON names, so those do not change.
package status

import (
	"strings"
	"time"

	"huecache/internal/planning"
	"huecache/internal/protocol/nodeinfo"
)

// Status is a controller's account of its network.
type Status struct {
	// Leader is false on standby, when every other field is empty.
	Leader bool      `json:"leader"`
	Term   uint64    `json:"term"`
	Time   time.Time `json:"time"`
	Site   string    `json:"site"`

	Nodes []Node `json:"nodes"`
	// Places and Links are the map, with its ordinary routers.
	Places []Place `json:"places"`
	Links  []Link  `json:"links"`

	// Paths has the pairs of caches that are up, as the first has measured them.
	Paths []Path `json:"paths"`
	// PeerTLS is "required", "partial" or "off".
	PeerTLS string `json:"peer_tls"`
	// Healthy says that there are no Problems.
	Healthy bool `json:"healthy"`
	// ProblemList is what Problems returns, for readers of the JSON.
	ProblemList []string `json:"problems"`
	// Day is nil on standby, and from a controller of release 0.2.0.
	Day *Day `json:"day,omitempty"`

	Certificates Certificates `json:"certificates,omitempty"`

	// Rules are the controller's. RulesOf names the node whose rules most share, if it has none.
	Rules   nodeinfo.RulesState `json:"rules,omitzero"`
	RulesOf string              `json:"rules_of,omitempty"`

	// Totals sums the caches' counters from TotalsSince on, across restarts. Its gauges are as of now.
	TotalsSince  time.Time      `json:"totals_since,omitzero"`
	Totals       nodeinfo.Stats `json:"totals"`
	HitRatio     float64        `json:"hit_ratio"`
	TransitSaved float64        `json:"transit_saved"` // the share of clients' bytes that no origin sent
	// CooperationSaved is the share of the bytes that caches lacked which came from
	// other caches, and so from no origin.
	CooperationSaved float64   `json:"cooperation_saved"`
	Hottest          []Content `json:"hottest"`
	// Titles is nil unless switches steer by titles.
	Titles *Titles `json:"titles,omitempty"`

	Plan *Plan `json:"plan"` // nil before the first
	// PlanError says why the last try gave no plan.
	PlanError     string      `json:"plan_error,omitempty"`
	NextPlan      time.Time   `json:"next_plan,omitzero"`
	NextTrigger   string      `json:"next_trigger,omitempty"`
	PeriodSeconds float64     `json:"period_seconds"`
	Relocations   Relocations `json:"relocations"`
	Control       Control     `json:"control"`
	Exchange      *Exchange   `json:"exchange,omitempty"`
}

// Node is a switch and its cache.
type Node struct {
	Name string `json:"name"`
	ID   int    `json:"id"`
	// State is up, starting, draining or down, and Reason says why it is not up.
	State  string `json:"state"`
	Reason string `json:"reason,omitempty"`
	// Switch and Cache are Current, or say why they lack the latest plan.
	Switch string `json:"switch"`
	Cache  string `json:"cache"`
	// PeerAddress is the ordinary host:port at which its peers reach it. It is empty if they use the site's prefix.
	PeerAddress string `json:"peer_address,omitempty"`
	// Entries fill a content table of TableSize; Omitted found no room.
	Entries   int `json:"entries"`
	TableSize int `json:"table_size"`
	Omitted   int `json:"omitted"`
	// HomeShare is the share of the hashes whose home it is. Without a Directory it
	// serves them itself.
	HomeShare float64 `json:"home_share"`
	Directory bool    `json:"directory"`
	// Plain marks a stock cache or an older release, which measures no path and has no TLS.
	Plain bool `json:"plain,omitempty"`
	// Unreachable lists the origins and the parent that its cache cannot reach.
	Unreachable string `json:"unreachable,omitempty"`
	// Problems say what fails at its cache although that is up, such as interception, a line each.
	// A list would keep programs from comparing nodes, which releases have allowed.
	Problems string `json:"problems,omitempty"`
	// PurgesBehind says that it may have missed purges, and so revalidates what it has stored.
	PurgesBehind bool `json:"purges_behind,omitempty"`
	// Rules are its cache's. RulesDiffer says that they are not the controller's, or else those of Status.RulesOf.
	Rules       nodeinfo.RulesState `json:"rules,omitzero"`
	RulesDiffer bool                `json:"rules_differ,omitempty"`
	// Color is nil unless the plan steers by color.
	Color    *int           `json:"color"`
	Placed   int            `json:"placed"` // contents
	HitRatio float64        `json:"hit_ratio"`
	Stats    nodeinfo.Stats `json:"stats"`
}

// EachProblem returns the lines of Problems.
func (n Node) EachProblem() []string {
	return strings.FieldsFunc(n.Problems, func(r rune) bool { return r == '\n' })
}

// What is said of a switch or a cache that is in touch.
const (
	Current  = "current"
	Updating = "updating"
)

// NoSwitch is the Switch of a node that has none.
const NoSwitch = "none"

// Place is a point on the map.
type Place struct {
	Name      string   `json:"name"`
	Latitude  *float64 `json:"latitude,omitempty"`
	Longitude *float64 `json:"longitude,omitempty"`
}

// Link joins two places, given as indexes.
type Link struct {
	A       int     `json:"a"`
	B       int     `json:"b"`
	DelayMS float64 `json:"delay_ms"`
}

// Content is one row of the demand. Older requests weigh less.
type Content struct {
	Key      string  `json:"key"`
	Size     int64   `json:"size"`
	Requests float64 `json:"requests"`
	Location
}

// Location says where a content is.
type Location struct {
	// Home is empty where the strategy has no homes. HomeSilent says that it gave no
	// answer, so that only the plan's copies are known.
	Home       string `json:"home,omitempty"`
	HomeSilent bool   `json:"home_silent,omitempty"`
	// Holders names the nodes of the Copies that are neither Absent nor Fetching. Where no
	// home has answered, it names all that the plan gives a copy.
	Holders []string `json:"holders"`
	Copies  []Copy   `json:"copies,omitempty"`
	// Title is nil unless the home follows the content as a title.
	Title *Title `json:"title,omitempty"`
}

// Copy says why a node holds a content, or is to.
type Copy struct {
	Node    string `json:"node"`
	Planned bool   `json:"planned"`
	// Absent says that the plan places a copy which the node is known not to have yet.
	Absent   bool `json:"absent,omitempty"`
	Fetching bool `json:"fetching,omitempty"`
	// Value is the cost that each byte saves while clients ask for as many bytes as
	// all caches hold; 0 if the home has not said.
	Value float64 `json:"value"`
	// Serves lists the nodes whose best source it is.
	Serves []string `json:"serves,omitempty"`
	Why    string   `json:"why"`
}

// Plan sums up a placement, as scored on the demand that it was made for.
type Plan struct {
	Number   int64     `json:"number"`
	Strategy string    `json:"strategy"`
	Trigger  string    `json:"trigger"`
	Made     time.Time `json:"made"`
	Seconds  float64   `json:"seconds"` // that it took
	Contents int       `json:"contents"`
	Copies   int       `json:"copies"`

	Utility    float64 `json:"utility"`
	UpperBound float64 `json:"upper_bound"`
	// Gap is the share of the bound that the plan falls short of.
	Gap          float64 `json:"gap"`
	TrafficRatio float64 `json:"traffic_ratio"`
	// GammaK is the fitted shape, where color's separators come from a gamma law.
	GammaK float64 `json:"gamma_k,omitempty"`
	// LeastRho is the share of the bytes that the plan leaves to origins, where that exceeds plan.rho.
	LeastRho float64 `json:"least_rho,omitempty"`
}

// Relocations holds what all moves so far would have cost under each method,
// and how many were made by which.
type Relocations struct {
	planning.Operations
	ByProxy int64 `json:"moves_by_proxy"`
	ByRule  int64 `json:"moves_by_rule"`
	// Rules counts the contents whose rule is in force.
	Rules int `json:"rules"`
}

// Control is the controller's own load in this term.
type Control struct {
	Placed   int   `json:"placed"`   // contents with counts
	Unplaced int   `json:"unplaced"` // contents in the bounded list
	Requests int64 `json:"requests"` // reported by the caches
	// MissReports came from the switches, and MissInstalls of them earned an entry.
	MissReports  int64 `json:"miss_reports"`
	MissInstalls int64 `json:"miss_installs"`
	// Share is MissReports over Requests.
	Share  float64 `json:"share"`
	Writes int64   `json:"writes"` // table updates
	// AssignmentBytes were sent to the caches.
	AssignmentBytes int64 `json:"assignment_bytes"`
}

// Exchange is the link to an exchange point.
type Exchange struct {
	Error  string `json:"error,omitempty"`
	Shared int64  `json:"shared"` // counts sent
	Earned int64  `json:"earned"` // contents that passed the ISP's own threshold
	Pushed int64  `json:"pushed"` // contents that the exchange pushed
}

// Explanation follows one URL through one switch's live tables.
type Explanation struct {
	URL     string `json:"url"`
	From    string `json:"from"`
	Key     string `json:"key"`
	Hash    string `json:"hash"`
	Class   int    `json:"class"`
	Colors  []int  `json:"colors"`
	Address string `json:"address"`
	// Rule is the one of the node's rules file that applies.
	Rule string `json:"rule,omitempty"`
	// Stage and Node are the switch's decision for a new connection.
	Stage string `json:"stage"`
	Node  string `json:"node"`
	// Why gives the reasons, a sentence each.
	Why []string `json:"why"`
	Location
	// Fetched is the node's own request for the URL, if the operator has asked for one.
	Fetched *nodeinfo.Fetched `json:"fetched,omitempty"`
}

// Ratio is part over whole, or 0.
func Ratio(part, whole int64) float64 {
	if whole <= 0 {
		return 0
	}
	return float64(part) / float64(whole)
}

// HitRatio is the share of answered requests that no origin served.
func HitRatio(s nodeinfo.Stats) float64 {
	hits := s.LocalHits + s.RemoteHits + s.ParentHits
	return Ratio(hits, hits+s.OriginFetches+s.Errors)
}

// NoCache is the Reason of a node that only steers.
const NoCache = "it has no cache"
