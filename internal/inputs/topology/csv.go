package topology

import (
	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

const (
	columnA = iota
	columnB
	columnDelay
	columnRoundTrip
	columnLength
	columnSpan
	columnBandwidth
	columnSpeed
	columnDelayUnit
	columnLengthUnit
	columnBandwidthUnit
	columnSpeedUnit
)

// unitColumns has the column that may hold the unit of each column of numbers.
var unitColumns = map[int]int{
	columnDelay: columnDelayUnit, columnRoundTrip: columnDelayUnit,
	columnLength: columnLengthUnit, columnSpan: columnLengthUnit,
	columnBandwidth: columnBandwidthUnit, columnSpeed: columnSpeedUnit,
}

func linkColumns(rates units.Scale) []input.Column {
	return []input.Column{
		columnA:         {Names: aNames, Required: true},
		columnB:         {Names: bNames, Required: true},
		columnDelay:     {Names: delayNames, Scale: &units.Delays},
		columnRoundTrip: {Names: roundTripNames, Scale: &units.Delays},
		columnLength:    {Names: lengthNames, Scale: &units.Lengths},
		columnSpan:      {Names: spanNames, Scale: &units.Lengths},
		columnBandwidth: {Names: bandwidthNames, Scale: &rates},
		columnSpeed:     {Names: speedNames, Scale: &rates},

		columnDelayUnit:     {Names: delayUnitNames},
		columnLengthUnit:    {Names: lengthUnitNames},
		columnBandwidthUnit: {Names: bandwidthUnitNames},
		columnSpeedUnit:     {Names: unitNames(speedNames...)},
	}
}

func isCSV(f *input.File) bool { return f.HasHeader(linkColumns(units.Rates)) }

func readCSV(d *draft) error {
	t, err := d.file.Table(linkColumns(d.rates))
	if err != nil {
		return err
	}
	// People list a link once or once each way; neither doubles its bandwidth.
	d.implicit, d.directed = true, true
	for t.Next() {
		for column, unit := range unitColumns {
			t.TakeUnit(column, unit)
		}
		l := d.linkOfRow(t)
		if t.Err() != nil {
			break
		}
		if err := d.addLink(l); err != nil {
			return err
		}
	}
	d.rows, d.warnings = t.Account(), append(d.warnings, t.Warnings()...)
	return t.Err()
}

func (d *draft) linkOfRow(t *input.Table) draftLink {
	l := draftLink{line: t.Line(), a: t.Text(columnA), b: t.Text(columnB)}
	switch {
	case t.Has(columnDelay):
		l.delayMS = new(t.Number(columnDelay))
	case t.Has(columnRoundTrip):
		l.delayMS = new(t.Number(columnRoundTrip) / 2)
	case t.HasUnit(columnSpan) && !t.Has(columnLength):
		l.km = new(t.Number(columnSpan))
	case t.HasColumn(columnDelay) && !t.Has(columnLength):
		t.Number(columnDelay) // says that it is missing
	case t.HasColumn(columnLength):
		l.km = new(t.Number(columnLength))
	}
	switch {
	case t.Has(columnBandwidth):
		l.bandwidth = units.Rate(t.Number(columnBandwidth))
		if !t.HasUnit(columnBandwidth) {
			d.largestBare = max(d.largestBare, float64(l.bandwidth))
		}
	case t.HasUnit(columnSpeed):
		l.bandwidth = units.Rate(t.Number(columnSpeed))
	case t.Has(columnSpeed):
		d.bareSpeeds = true
	}
	return l
}
