package topology

import (
	"fmt"
	"strings"
	"testing"
)

func TestUnitsStandInCellsHeadingsOrARow(t *testing.T) {
	const gml = `graph [ node [ id 0 label "x" ] node [ id 1 label "y" ] edge [ source 0 target 1 %s ] ]`
	for _, text := range []string{
		"a,b,delay,bandwidth\nx,y,2000 us,10 Gbit/s\n",
		"a,b,Delay [µs],Bandwidth (Gbps)\nx,y,2000,10\n",
		"from;to;latency in s;bandwidth_mbit_s\nx;y;0,002;10.000\n",
		"a,b,RTT (ms),Capacity (GB/s)\nx,y,4,1.25\n",
		"a,b,length_m,speed\nx,y,400000,10GbE\n",
		"a,b,delay,bandwidth\n,,(us),Gbps\nx,y,2000,10\n",
		"a,b,delay_ms,bandwidth_gbps\n,,-,-\nx,y,2,10\n",
		"a,b,delay_us,bandwidth_gbps\nx,y,2ms,10000Mbps\n",
		fmt.Sprintf(gml, "delayUs 2000 bandwidth_gbps 10"),
		fmt.Sprintf(gml, `dist "400 km" capacity "10G"`),
		`{"links": [{"source": "x", "target": "y", "rtt": 4, "Bandwidth (MBps)": 1250}]}`,
	} {
		if top := parse(t, text); fmt.Sprint(top.Names(), top.Links, top.Warnings) != "[x y] [{0 1 2 1e+10}] []" {
			t.Errorf("%q gives %+v", text, top)
		}
	}
}

func TestABandwidthWithoutAUnitNamesTheFlag(t *testing.T) {
	for _, text := range []string{
		"a,b,delay,bandwidth\nx,y,2,10\n", "a,b,delay,capacity\nx,y,2,10\n",
		"links:\n- {a: x, b: y, delay_ms: 2, bandwidth: 10}",
	} {
		top, err := Parse("f", []byte(text), Options{BandwidthUnit: "Gbps"})
		if err != nil || fmt.Sprint(top.Links, top.Warnings) != "[{0 1 2 1e+10}] []" {
			t.Errorf("%q gives %+v, %v", text, top, err)
		}
		if warnings := parse(t, text).Warnings; !strings.Contains(fmt.Sprint(warnings), "--bandwidth-unit") {
			t.Errorf("%q warns of %q", text, warnings)
		}
	}
}

func TestTotalsAndOtherCasesMakeNoNodes(t *testing.T) {
	for rows, want := range map[string]string{
		"x,y,1\nY,z,2\nTotal,,3\n":               "[x y z] 2",
		"x,y,1\nx Total,,1\n,Grand total:,1\n":   "[x y] 1",
		"x,y,1\nTOTAL,TOTAL,1\nSum,-,1\n":        "[x y] 1",
		"x,y,1\nTotal,y,1\nSum Valley,x,2\n":     "[x y Total Sum Valley] 0",
		"x,y,1\nx,X,1\n":                         "[x y X] 1",
		"Köln,y,1\nKÖLN,z,1\nAll links,köln,1\n": "[Köln y z All links] 1",
	} {
		if top := parse(t, "a,b,delay_ms\n"+rows); fmt.Sprint(top.Names(), len(top.Warnings)) != want {
			t.Errorf("%q gives %v and %q, want %s", rows, top.Names(), top.Warnings, want)
		}
	}
	index := NewIndex([]string{"Tokyo", "ab", "AB"})
	for name, want := range map[string]int{"TOKYO": 0, "AB": 2, "Ab": -1} {
		if got, err := index.Find(name); (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("%s is node %d, %v; want %d", name, got, err, want)
		}
	}
}

func TestPositionsOfADrawingGiveNoDelays(t *testing.T) {
	top := parse(t, `graph [ node [ id 0 lon 283 lat 248 ] node [ id 1 lon 10 lat 20 ] node [ id 2 lon 30 lat 20 ]
edge [ source 0 target 1 dist 400 ] edge [ source 1 target 2 ] ]`)
	if fmt.Sprint(top.Links) != "[{0 1 2 0} {1 2 1 0}]" || !strings.Contains(top.Warnings[0], "no position is taken") {
		t.Errorf("got %+v", top)
	}
}

func TestTheAccountShowsRangesAndColumns(t *testing.T) {
	want := "f: CSV map of 3 nodes and 2 links, delays of 1 ms to 2.5 ms, 1 with a bandwidth, of 10 Gbps\n" +
		"2 rows with the columns a=From, b=To, delay_ms, bandwidth, in the units of line 2; ignored owner"
	if got := parse(t, "From,To,delay_ms,bandwidth,owner\n,,ms,Gbps,\nx,y,1,10,me\ny,z,2.5,,\n").Account; got != want {
		t.Errorf("got %s", got)
	}
}

func TestUnitsStandApartFromTheirNumbers(t *testing.T) {
	const (
		keys = `<graphml><key id="u" for="%s" attr.name="delay_unit">%s</key><key id="d" for="edge" attr.name="delay"/>
<graph>%s<node id="x"/><node id="y"/><edge source="x" target="y"><data key="d">500</data>
<data key="bandwidth">10Gbps</data>%s</edge>%s</graph></graphml>`
		us   = `<data key="u">us</data>`
		gml  = `graph [ node [ id 0 label "x" ] node [ id 1 label "y" ] edge [ source 0 target 1 %s ] %s ]`
		link = `"links": [{"source": "x", "target": "y", "latency": 0.0005, "capacity": 10000}]`
	)
	for _, text := range []string{
		fmt.Sprintf(keys, "graph", "", us, "", ""),
		fmt.Sprintf(keys, "graph", "", "", "", us),
		fmt.Sprintf(keys, "graph", "<default>us</default>", "", "", ""),
		fmt.Sprintf(keys, "edge", "<default>us</default>", "", "", ""),
		fmt.Sprintf(keys, "all", "", `<data key="u">s</data>`, us, ""),
		fmt.Sprintf(gml, "delay 500 bandwidth 10", `delay_unit "us" bandwidth_unit "Gbps"`),
		fmt.Sprintf(gml, `delay "0.5ms" bandwidth_gbps 10`, `delay_unit "us" bandwidth_unit "kbps"`),
		fmt.Sprintf(gml, `delay_ms 0.5 LinkSpeed "10" LinkSpeedUnits "G"`, `delay_unit "us"`),
		fmt.Sprintf(gml, "length 100000 capacity 10", `distance_unit "m" capacity_unit "Gbps"`),
		`{"graph": {"delay_unit": "s", "capacity_unit": "Mbps"}, ` + link + `}`,
		`{` + link + `, "latencyUnits": "s", "capacityUnits": "Mbps"}`,
		"a,b,delay,delay_unit,bandwidth,bandwidth_unit\nx,y,500,us,10,Gbps\n",
		"a;b;RTT;RTT unit;Speed;Speed unit\nx;y;0,001;s;10;G\n",
	} {
		if top := parse(t, text); fmt.Sprint(top.Names(), top.Links, top.Warnings) != "[x y] [{0 1 0.5 1e+10}] []" {
			t.Errorf("%q gives %+v", text, top)
		}
	}
	for _, text := range []string{
		fmt.Sprintf(gml, "delay 500", `delay_unit "ticks"`), "a,b,delay,delay_unit\nx,y,500,ticks\n",
	} {
		if _, err := Parse("f", []byte(text), Options{}); !strings.Contains(fmt.Sprint(err), `ticks" is not`) {
			t.Errorf("%q gives %v", text, err)
		}
	}
}
