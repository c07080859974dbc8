package sim

// Figures are a run's totals. Traffic is in the unit of the objects' sizes.
// Counts are floats because seeds are averaged.
type Figures struct {
	// NormalizedTraffic is internal plus transit traffic, over the same without
	// caches. The way from an egress node to the origin counts as one link.
	NormalizedTraffic float64 `json:"normalized_traffic"`
	HitRatio          float64 `json:"hit_ratio"`
	ByteHitRatio      float64 `json:"byte_hit_ratio"`

	Requests      float64 `json:"requests"`
	LocalHits     float64 `json:"local_hits"`
	RemoteHits    float64 `json:"remote_hits"`
	OriginFetches float64 `json:"origin_fetches"`

	Bytes           float64 `json:"client_traffic"`
	InternalTraffic float64 `json:"internal_traffic"`
	TransitTraffic  float64 `json:"transit_traffic"`
	// FillTraffic is the size fetched to make planned copies. The internal and
	// transit traffic include it.
	FillTraffic  float64 `json:"fill_traffic"`
	MaxLinkLoad  float64 `json:"max_link_load"`
	MaxCacheLoad float64 `json:"max_cache_load"`

	MeanDelayMS   float64 `json:"mean_delay_ms"`
	P95DelayMS    float64 `json:"p95_delay_ms"`
	P99DelayMS    float64 `json:"p99_delay_ms"`
	MeanStretchMS float64 `json:"mean_stretch_ms"`
	MaxStretchMS  float64 `json:"max_stretch_ms"`

	// Copies counts the objects in all caches at the end.
	Copies float64 `json:"copies"`
	// Relocations counts the copies that a plan has and its predecessor had not.
	Relocations float64 `json:"relocations"`
	Plans       float64 `json:"plans"`
	// PlansOverLimit counts the plans that could not meet a limit; see planning.Settings.Replan.
	PlansOverLimit float64 `json:"plans_over_limit"`

	// These count the messages between homes and other nodes, and their bytes without
	// packet headers. They are in no other figure, as requests' headers are not.
	DirectoryMessages float64 `json:"directory_messages"`
	DirectoryBytes    float64 `json:"directory_bytes"`
	// MeanLookupMS is what asking homes adds to MeanDelayMS.
	MeanLookupMS float64 `json:"mean_lookup_ms"`

	// ExchangeHits are those of RemoteHits that an exchange has answered. ExchangeTraffic is
	// what it has sent from its cache, pushes included, and is no transit.
	ExchangeHits    float64 `json:"exchange_hits"`
	ExchangeTraffic float64 `json:"exchange_traffic"`

	// StoredTraffic is the size written to the caches' stores, which wears their disks.
	StoredTraffic float64 `json:"stored_traffic"`
	// SteeredHits are those of RemoteHits that a switch has sent straight to a cache with the object.
	SteeredHits float64 `json:"steered_hits"`
	// TitleChanges counts the changes of located titles. Each is at most one write to each switch.
	TitleChanges float64 `json:"title_changes"`
}

// Unit says how a figure is printed.
type Unit int

// The units.
const (
	Ratio Unit = iota
	Count
	Size
	Milliseconds
)

// Metric describes one of the Figures.
type Metric struct {
	Key, Title string // Key is the name in JSON and CSV
	Unit       Unit
	In         func(*Figures) *float64
}

// Metrics lists all Figures, in their order.
var Metrics = []Metric{
	{"normalized_traffic", "Traffic, as a share of no caches", Ratio,
		func(f *Figures) *float64 { return &f.NormalizedTraffic }},
	{"hit_ratio", "Hit ratio", Ratio, func(f *Figures) *float64 { return &f.HitRatio }},
	{"byte_hit_ratio", "Byte hit ratio", Ratio, func(f *Figures) *float64 { return &f.ByteHitRatio }},
	{"requests", "Requests", Count, func(f *Figures) *float64 { return &f.Requests }},
	{"local_hits", "Local hits", Count, func(f *Figures) *float64 { return &f.LocalHits }},
	{"remote_hits", "Remote hits", Count, func(f *Figures) *float64 { return &f.RemoteHits }},
	{"origin_fetches", "Origin fetches", Count, func(f *Figures) *float64 { return &f.OriginFetches }},
	{"client_traffic", "Traffic to clients", Size, func(f *Figures) *float64 { return &f.Bytes }},
	{"internal_traffic", "Internal traffic", Size, func(f *Figures) *float64 { return &f.InternalTraffic }},
	{"transit_traffic", "Transit traffic", Size, func(f *Figures) *float64 { return &f.TransitTraffic }},
	{"fill_traffic", "Fills of planned copies", Size, func(f *Figures) *float64 { return &f.FillTraffic }},
	{"max_link_load", "Busiest link", Size, func(f *Figures) *float64 { return &f.MaxLinkLoad }},
	{"max_cache_load", "Busiest cache", Size, func(f *Figures) *float64 { return &f.MaxCacheLoad }},
	{"mean_delay_ms", "Mean delay, ms", Milliseconds, func(f *Figures) *float64 { return &f.MeanDelayMS }},
	{"p95_delay_ms", "95th percentile of delay, ms", Milliseconds, func(f *Figures) *float64 { return &f.P95DelayMS }},
	{"p99_delay_ms", "99th percentile of delay, ms", Milliseconds, func(f *Figures) *float64 { return &f.P99DelayMS }},
	{"mean_stretch_ms", "Mean path stretch, ms", Milliseconds, func(f *Figures) *float64 { return &f.MeanStretchMS }},
	{"max_stretch_ms", "Worst path stretch, ms", Milliseconds, func(f *Figures) *float64 { return &f.MaxStretchMS }},
	{"copies", "Copies", Count, func(f *Figures) *float64 { return &f.Copies }},
	{"relocations", "Relocations", Count, func(f *Figures) *float64 { return &f.Relocations }},
	{"plans", "Plans", Count, func(f *Figures) *float64 { return &f.Plans }},
	{"plans_over_limit", "Plans over a limit", Count, func(f *Figures) *float64 { return &f.PlansOverLimit }},
	{"directory_messages", "Directory messages", Count, func(f *Figures) *float64 { return &f.DirectoryMessages }},
	{"directory_bytes", "Bytes in them", Count, func(f *Figures) *float64 { return &f.DirectoryBytes }},
	{"mean_lookup_ms", "Mean wait for homes, ms", Milliseconds, func(f *Figures) *float64 { return &f.MeanLookupMS }},
	{"exchange_hits", "Hits at the exchange", Count, func(f *Figures) *float64 { return &f.ExchangeHits }},
	{"exchange_traffic", "Traffic from its cache", Size, func(f *Figures) *float64 { return &f.ExchangeTraffic }},
	{"stored_traffic", "Written to stores", Size, func(f *Figures) *float64 { return &f.StoredTraffic }},
	{"steered_hits", "Remote hits through one cache", Count, func(f *Figures) *float64 { return &f.SteeredHits }},
	{"title_changes", "Changes of located titles", Count, func(f *Figures) *float64 { return &f.TitleChanges }},
}
