package logformat

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

// field is a part of a request that a log may hold.
type field int

const (
	fieldDate field = iota
	fieldTime
	fieldClient
	fieldNode
	fieldMethod
	fieldRequest // a request line
	fieldScheme
	fieldHost
	fieldURL  // with its query
	fieldPath // perhaps without
	fieldQuery
	fieldID
	fieldStatus
	fieldSize
	fieldRange
	fieldContentRange
	fieldCount
)

// fieldNames are the fields as --log-columns calls them.
var fieldNames = [fieldCount]string{
	"date", "time", "client", "node", "method", "request", "scheme", "host", "url", "path", "query", "id",
	"status", "size", "range", "content_range",
}

// knownNames are what JSON keys, headings and nginx's variables call each field,
// best first. They are compared by input.Key. The size of a body comes before a
// size that includes the header.
var knownNames = [fieldCount]string{
	fieldDate: "date day",
	// A plain "time" beside a timestamp is how long the request took.
	fieldTime: `EdgeStartTimestamp StartUTC timestamp ts msec time_iso8601 time_local time_start start_time time
		StartLocal EdgeEndTimestamp datetime unix_time epoch relative_unix real_time clock_time`,
	fieldClient: `client client_ip c-ip cs-ip remote_addr remote_ip ClientHost ClientAddr remote_address client_address
		remote_host downstream_remote_address ip src_ip source_ip`,
	fieldNode:    "node",
	fieldMethod:  "method request_method http_method ClientRequestMethod cs-method verb",
	fieldRequest: "request request_line http_request",
	fieldScheme:  "scheme request_scheme ClientRequestScheme cs-protocol cs-uri-scheme url_scheme",
	fieldHost: `x-host-header ClientRequestHost request_host http_host vhost virtual_host cs-host url_domain host
		domain authority server_name`,
	fieldURL:   "url request_uri request_url ClientRequestURI RequestPath cs-uri http_url url_full url_original",
	fieldPath:  "uri path cs-uri-stem ClientRequestPath uri_path url_path cs-uri-path document_uri",
	fieldQuery: "args query query_string cs-uri-query uri_query url_query request_query",
	fieldID: `content object object_id obj_id obj hashed_host_path_query hashed_path_query hashed_host_and_path
		content_id lbn key id`,
	fieldStatus: `EdgeResponseStatus DownstreamStatus sc-status response_status response_code status_code http_status
		http_status_code response_status_code status response code`,
	fieldSize: `size body_bytes_sent EdgeResponseBodyBytes DownstreamContentSize response_body_size response_body_bytes
		body_bytes obj_size object_size response_size size_bytes bytes bytes_sent EdgeResponseBytes sc-bytes
		http_response_body_bytes response_bytes response_length bytes_out`,
	fieldRange:        "range http_range request_range cs-range",
	fieldContentRange: "content_range sent_http_content_range downstream_content_range sc-content-range sc-range-start",
}

// A binding says which field a key, a heading or a variable holds.
type binding struct {
	field field
	// rank is lower for the better of two names of a field, and 0 for no field.
	rank int
	// unit is what the name gives to a time in seconds, or to a size in bytes.
	unit float64
}

// namedRank is that of a name in --log-columns, which beats all known names.
const namedRank = 1

var knownBindings = sync.OnceValue(func() map[string]binding {
	all := map[string]binding{}
	for f, names := range knownNames {
		for i, name := range strings.Fields(names) {
			all[input.Key(name)] = binding{field: field(f), rank: namedRank + 1 + i}
		}
	}
	return all
})

// columns is the value of --log-columns.
type columns struct {
	byName   map[string]field // by input.Key
	byNumber map[int]field    // from 0
	named    [fieldCount]bool
}

// parseColumns reads "time=ts,url=3", or the fields in order: "time,-,id,size".
func parseColumns(text string) (columns, error) {
	c := columns{byName: map[string]field{}, byNumber: map[int]field{}}
	for i, item := range strings.Split(text, ",") {
		name, column, explicit := strings.Cut(item, "=")
		f := field(slices.IndexFunc(fieldNames[:], func(known string) bool {
			return input.Key(known) == input.Key(name)
		}))
		number, notNumber := strconv.Atoi(strings.TrimSpace(column))
		switch {
		case !explicit && input.Key(name) == "":
			continue
		case f < 0:
			return c, fmt.Errorf("--log-columns: %.40q is no field; use - to pass a column over, or one of %s",
				name, strings.Join(fieldNames[:], ", "))
		case c.named[f]:
			return c, fmt.Errorf("--log-columns names %s twice; keep one", fieldNames[f])
		case !explicit:
			c.byNumber[i] = f
		case notNumber == nil && number >= 1:
			c.byNumber[number-1] = f
		case notNumber == nil || input.Key(column) == "":
			return c, fmt.Errorf("--log-columns: %s needs a heading, or a column's number from 1", fieldNames[f])
		default:
			c.byName[input.Key(column)] = f
		}
		c.named[f] = true
	}
	return c, nil
}

// bind looks a name up. A field that the user has named has no other name.
func (c columns) bind(name string) binding {
	b := knownBinding(name)
	if f, ok := c.byName[input.Key(name)]; ok {
		if b.field != f {
			b.unit = 0
		}
		return binding{field: f, rank: namedRank, unit: b.unit}
	}
	if c.named[b.field] || isTarget(b.field) && (c.named[fieldURL] || c.named[fieldPath] || c.named[fieldID]) {
		return binding{}
	}
	return b
}

func isTarget(f field) bool { return f == fieldURL || f == fieldPath || f == fieldID }

func knownBinding(name string) binding {
	if b, ok := knownBindings()[input.Key(name)]; ok {
		return b
	}
	for _, known := range []string{"time", "timestamp", "ts", "size", "object_size", "obj_size", "response_size"} {
		b, scale, base := knownBindings()[input.Key(known)], units.Sizes, 1.0
		if b.field == fieldTime {
			scale, base = units.Delays, 1000
		}
		if scale, ok := input.HeadingUnit(name, known, scale); ok {
			// Beside a timestamp, time_ms is how long a request took.
			return binding{field: b.field, rank: b.rank + len(knownBindings()), unit: scale.Bare() / base}
		}
	}
	return binding{}
}

// set stores a value under its binding.
func (r *record) set(b binding, value []byte) {
	r.fields[b.field] = value
	switch b.field {
	case fieldTime:
		r.timeUnit = b.unit
	case fieldSize:
		r.sizeUnit = b.unit
	}
}

// origins says where a format has each field, for people to read.
type origins [fieldCount]string

func (o *origins) String() string {
	var list []string
	for f, origin := range o {
		if origin == fieldNames[f] {
			list = append(list, origin)
		} else if origin != "" {
			list = append(list, fieldNames[f]+"="+input.Printable(origin))
		}
	}
	return strings.Join(list, ", ")
}

// lacks returns the error for a format that has no target or no size.
func (o *origins) lacks() error {
	switch {
	case o[fieldRequest]+o[fieldURL]+o[fieldPath]+o[fieldID] == "":
		return errNoURL
	case o[fieldSize] == "":
		return errNoSize
	}
	return nil
}

// fixed describes a format whose fields have no names.
func fixed(fields ...field) (o origins) {
	for _, f := range fields {
		o[f] = fieldNames[f]
	}
	return o
}

// best keeps the best binding of each field in a list of names, and says where
// the fields are.
func best(bindings []binding, names []string) (o origins) {
	var at [fieldCount]*binding
	for i := range bindings {
		b := &bindings[i]
		if b.rank == 0 {
			continue
		}
		if rival := at[b.field]; rival != nil && rival.rank <= b.rank {
			b.rank = 0
			continue
		} else if rival != nil {
			rival.rank = 0
		}
		at[b.field], o[b.field] = b, names[i]
	}
	return o
}
