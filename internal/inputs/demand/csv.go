package demand

import (
	"context"
	"math"
	"strings"

	"huecache/internal/inputs/input"
	"huecache/internal/inputs/topology"
	"huecache/internal/units"
	"huecache/solver"
)

// Limits on a demand file.
const (
	// MaxContents also bounds the distinct objects of a log.
	MaxContents = 50_000_000
	// MaxRows also bounds the distinct pairs of node and object in a log.
	MaxRows = 200_000_000
	// maxValue keeps sums and products of values finite.
	maxValue = 1e18
)

const (
	columnNode = iota
	columnContent
	columnRequests
	columnSize
	columnOriginDelay
)

var columns = []input.Column{
	columnNode:        {Names: []string{"node", "pop", "site"}, Required: true},
	columnContent:     {Names: []string{"content", "url", "object", "path"}, Required: true},
	columnRequests:    {Names: []string{"requests", "count", "hits"}, Required: true, Scale: &units.Scale{}},
	columnSize:        {Names: []string{"size", "size_bytes", "bytes"}, Required: true, Scale: &units.Sizes},
	columnOriginDelay: {Names: []string{"origin_delay_ms", "origin_delay"}, Scale: &units.Delays},
}

// IsTable reports whether a file starts like a demand CSV.
func IsTable(f *input.File) bool { return f.HasHeader(columns) }

// Read reads a demand CSV for the named nodes. Contents keep the file's names.
func Read(ctx context.Context, f *input.File, nodes []string, naming Naming) (*Table, error) {
	rows, err := f.Table(columns)
	if err != nil {
		return nil, err
	}
	r := &reader{file: f, rows: rows, nodes: topology.NewIndex(nodes), naming: naming, ids: map[string]int32{}}
	for rows.Next() {
		if len(r.Rows)%4096 == 0 && ctx.Err() != nil {
			return nil, ctx.Err()
		}
		r.add()
	}
	if err := rows.Err(); err != nil {
		return nil, err
	}
	if len(r.Rows) == 0 {
		return nil, f.Errorf(0, "has no rows under its header; add one for each node and content")
	}
	r.Account = f.Errorf(0, "demand for %s, from %s", input.Count(len(r.Contents), "content"), rows.Account()).Error()
	r.Warnings = rows.Warnings()
	r.warn(r.sizes, "size", "the largest")
	r.warn(r.delays, "origin_delay_ms", "the mean over its requests")
	return &r.Table, nil
}

type reader struct {
	Table
	file   *input.File
	rows   *input.Table
	nodes  *topology.Index
	naming Naming
	ids    map[string]int32
	// weights holds the requests behind each content's origin delay.
	weights       []float64
	sizes, delays disagreement
}

// disagreement counts rows that differ from earlier rows of their content.
type disagreement struct {
	rows, firstLine int
	content         string
}

func (d *disagreement) note(line int, content string) {
	d.rows++
	if d.rows == 1 {
		d.firstLine, d.content = line, content
	}
}

func (r *reader) warn(d disagreement, column, rule string) {
	if d.rows > 0 {
		r.Warnings = append(r.Warnings, r.file.Errorf(d.firstLine,
			"%s of %.60q differs from an earlier row (%s in all); a content has one value, %s",
			column, d.content, input.Count(d.rows, "such row"), rule).Error())
	}
}

func (r *reader) add() {
	node, err := r.nodes.Find(r.rows.Text(columnNode))
	if err != nil {
		r.rows.Failf("%w", err)
	}
	name, requests, size := r.rows.Text(columnContent), r.rows.Number(columnRequests), r.rows.Number(columnSize)
	delay := math.NaN()
	if r.rows.HasColumn(columnOriginDelay) {
		delay = r.rows.Number(columnOriginDelay)
	}
	if requests > maxValue || size > maxValue || delay > maxValue {
		r.rows.Failf("a number is above the limit of %g; check its unit", maxValue)
	}
	if len(r.Rows) == MaxRows || len(r.Contents) == MaxContents {
		r.rows.Failf("has more than the limit of %d rows or %d contents; leave out the rarest", MaxRows, MaxContents)
	}
	if r.rows.Err() != nil {
		return
	}
	r.InBytes = r.InBytes || r.rows.HasUnit(columnSize)
	id := r.content(name, size, delay)
	r.merge(id, requests, size, delay)
	r.Rows = append(r.Rows, solver.Demand{Node: int32(node), Content: id, Requests: requests})
}

func (r *reader) content(name string, size, delay float64) int32 {
	// Most files list a content's rows together.
	if last := len(r.Contents) - 1; last >= 0 && r.Contents[last].Name == name {
		return int32(last)
	}
	id, known := r.ids[name]
	if known {
		return id
	}
	name = strings.Clone(name) // or it would keep its whole row in memory
	c := r.naming.Named(name)
	c.Name, c.Size, c.OriginDelay = name, size, delay
	id = int32(len(r.Contents))
	r.ids[name] = id
	r.Contents, r.weights = append(r.Contents, c), append(r.weights, 0)
	return id
}

func (r *reader) merge(id int32, requests, size, delay float64) {
	c := &r.Contents[id]
	if size != c.Size {
		r.sizes.note(r.rows.Line(), c.Name)
		c.Size = max(c.Size, size)
	}
	r.weights[id] += requests
	if delay != c.OriginDelay && !math.IsNaN(delay) {
		r.delays.note(r.rows.Line(), c.Name)
		if requests > 0 {
			c.OriginDelay += (delay - c.OriginDelay) * (requests / r.weights[id])
		}
	}
}
