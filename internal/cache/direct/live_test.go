//go:build unix

package direct

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/http"
	"path"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/semantics"
)

const (
	partTime        = 500 * time.Millisecond
	partsPerSegment = 4
	// history is the segments that a playlist lists, and that exist at the start.
	history = 6
)

// liveOrigin publishes a fragmented MP4 by the clock, as low-latency packagers do: under /parts/ as HLS with
// a file for each part, under /ranges/ as HLS with ranges of growing segments, and under /dash/ as chunked DASH.
type liveOrigin struct {
	start time.Time
	init  []byte
	parts [][]byte

	mu sync.Mutex
	// asked counts requests by URL, and early those that came before their answer existed, by kind.
	asked, early map[string]int
	// first has each playlist's first query.
	first map[string]string
}

func newLiveOrigin(t *testing.T) *liveOrigin {
	o := &liveOrigin{asked: map[string]int{}, early: map[string]int{}, first: map[string]string{}}
	rest := encode(t, "", 220, "-g 20 -movflags empty_moov+default_base_moof -frag_duration 500000 -f mp4 -")
	for len(rest) > 0 {
		size := binary.BigEndian.Uint32(rest)
		switch box := rest[:size:size]; string(box[4:8]) {
		case "ftyp", "moov":
			o.init = append(o.init, box...)
		case "moof":
			o.parts = append(o.parts, box)
		case "mdat":
			o.parts[len(o.parts)-1] = append(o.parts[len(o.parts)-1], box...)
		}
		rest = rest[size:]
	}
	o.start = time.Now().Add(-history * partsPerSegment * partTime)
	return o
}

// made counts the parts that exist.
func (o *liveOrigin) made() int { return int(time.Since(o.start) / partTime) }

// await holds a request until a part exists.
func (o *liveOrigin) await(r *http.Request, part int) {
	if part >= o.made() {
		o.mu.Lock()
		o.early[strings.Split(r.URL.Path, "/")[1]+path.Ext(r.URL.Path)]++
		o.mu.Unlock()
	}
	select {
	case <-time.After(time.Until(o.start.Add(time.Duration(part+1) * partTime))):
	case <-r.Context().Done():
		panic(http.ErrAbortHandler)
	}
}

func (o *liveOrigin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	url, name := address.WithoutCMCD(r.RequestURI), path.Base(r.URL.Path)
	o.mu.Lock()
	o.asked[url]++
	if o.first[r.URL.Path] == "" {
		o.first[r.URL.Path] = url
	}
	o.mu.Unlock()
	number, _ := strconv.Atoi(strings.TrimSuffix(name, path.Ext(name)))
	switch {
	case name == "master.m3u8":
		fmt.Fprint(w, "#EXTM3U\n")
		for i, rendition := range []string{"low", "high"} {
			fmt.Fprintf(w, "#EXT-X-STREAM-INF:BANDWIDTH=%d0000,CODECS=\"avc1.42c01e\"\n%s/live.m3u8\n", i+5, rendition)
		}
	case name == "live.m3u8":
		o.playlist(w, r)
	case name == "live.mpd":
		fmt.Fprintf(w, liveMPD, o.start.UTC().Format(time.RFC3339Nano))
	case name == "time":
		w.Header().Set("Cache-Control", "no-store")
		fmt.Fprint(w, time.Now().UTC().Format("2006-01-02T15:04:05.000Z"))
	case name == "init.mp4":
		_, _ = w.Write(o.init)
	case path.Ext(name) == ".part":
		o.await(r, number)
		_, _ = w.Write(o.parts[number])
	default:
		o.segment(w, r, number*partsPerSegment)
	}
}

const liveMPD = `<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011"
  type="dynamic" availabilityStartTime="%s" minimumUpdatePeriod="PT2S"
  minBufferTime="PT1S" timeShiftBufferDepth="PT12S">
<ServiceDescription id="0"><Latency target="1500" min="1000" max="4000"/></ServiceDescription>
<Period id="0" start="PT0S"><AdaptationSet contentType="video" mimeType="video/mp4">
  <SegmentTemplate timescale="1000" duration="2000" startNumber="0" initialization="init.mp4" media="$Number$.m4s"
    availabilityTimeOffset="1.5" availabilityTimeComplete="false"/>
  <Representation id="0" bandwidth="50000" codecs="avc1.42c01e" width="64" height="64"/>
</AdaptationSet></Period>
<UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="time"/>
</MPD>`

func (o *liveOrigin) playlist(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	if segment, err := strconv.Atoi(query.Get("_HLS_msn")); err != nil {
		w.Header().Set("Cache-Control", "max-age=1")
	} else if part, err := strconv.Atoi(query.Get("_HLS_part")); err != nil {
		o.await(r, (segment+1)*partsPerSegment-1)
	} else {
		o.await(r, segment*partsPerSegment+min(part, partsPerSegment))
	}
	made := o.made()
	first := made/partsPerSegment - history
	fmt.Fprintf(w, "#EXTM3U\n#EXT-X-VERSION:9\n#EXT-X-TARGETDURATION:2\n#EXT-X-PART-INF:PART-TARGET=0.5\n"+
		"#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK=1.5\n"+
		"#EXT-X-MEDIA-SEQUENCE:%d\n#EXT-X-MAP:URI=\"init.mp4\"\n", first)
	for part := first * partsPerSegment; part <= made; part++ {
		segment, place := part/partsPerSegment, part%partsPerSegment
		uri := fmt.Sprintf(`URI="%d.part"`, part)
		hint := uri
		offset := len(bytes.Join(o.parts[part-place:part], nil))
		if strings.HasPrefix(r.URL.Path, "/ranges/") {
			uri = fmt.Sprintf(`URI="%d.m4s",BYTERANGE="%d@%d"`, segment, len(o.parts[part]), offset)
			hint = fmt.Sprintf(`URI="%d.m4s",BYTERANGE-START=%d`, segment, offset)
		}
		switch {
		case part == made:
			fmt.Fprintf(w, "#EXT-X-PRELOAD-HINT:TYPE=PART,%s\n", hint)
		case segment >= made/partsPerSegment-3:
			fmt.Fprintf(w, "#EXT-X-PART:DURATION=0.5,%s%s\n", uri, map[int]string{0: ",INDEPENDENT=YES"}[place])
		}
		if part < made && place == partsPerSegment-1 {
			fmt.Fprintf(w, "#EXTINF:2,\n%d.m4s\n", segment)
		}
	}
	other := map[string]string{"low": "high", "high": "low"}[path.Base(path.Dir(r.URL.Path))]
	fmt.Fprintf(w, "#EXT-X-RENDITION-REPORT:URI=\"../%s/live.m3u8\",LAST-MSN=%d,LAST-PART=%d\n",
		other, (made-1)/partsPerSegment, (made-1)%partsPerSegment)
}

func (o *liveOrigin) segment(w http.ResponseWriter, r *http.Request, first int) {
	parts := o.parts[first : first+partsPerSegment]
	if o.made() >= first+partsPerSegment {
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(bytes.Join(parts, nil)))
		return
	}
	wanted := semantics.Span{To: semantics.Open}
	if spans := semantics.ParseRange(r.Header.Get("Range")); spans != nil {
		wanted = spans[0]
		w.Header().Set("Content-Range", wanted.ContentRange(-1))
		w.WriteHeader(http.StatusPartialContent)
	}
	for i := 0; i < len(parts) && wanted.To > 0; i++ {
		_ = http.NewResponseController(w).Flush()
		o.await(r, first+i)
		size := int64(len(parts[i]))
		_, _ = w.Write(parts[i][min(max(wanted.From, 0), size):min(wanted.To, size)])
		wanted.From, wanted.To = wanted.From-size, wanted.To-size
	}
}

// An HLS player plays parts of one rendition, and then of the other.
const lowLatencyScript = `(() => {
	const played = video => [...Array(video.played.length).keys()].reduce(
		(sum, i) => sum + video.played.end(i) - video.played.start(i), 0);
	const switched = (video, player) => {
		if (player.parts[0] >= 5 && player.loadLevel == 0) player.loadLevel = 1;
		return player.parts[1] >= 5 && played(video) > 3;
	};
	const config = {startLevel: 0, liveSyncDuration: 1.5, liveMaxLatencyDuration: 4};
	return Promise.all(entries.flatMap(entry => [
		playHLS(entry + "/parts/master.m3u8", switched, config),
		playHLS(entry + "/ranges/master.m3u8", switched, config),
		playDASH(entry + "/dash/live.mpd", (video, player) => played(video) > 4 && player.getCurrentLiveLatency() < 2),
	]));
})()`

func TestLowLatencyPlayersAtTwoNodes(t *testing.T) {
	o := newLiveOrigin(t)
	newSite(t, o).play(t, lowLatencyScript)
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, kind := range []string{"parts.m3u8", "ranges.m3u8", "ranges.m4s", "dash.m4s"} {
		if o.early[kind] == 0 {
			t.Errorf("no request for %s has waited at the origin: %v", kind, o.early)
		}
	}
	for _, playlist := range []string{"/parts/high/live.m3u8", "/ranges/high/live.m3u8"} {
		if !strings.Contains(o.first[playlist], "_HLS_msn") {
			t.Errorf("the switch to %q has used no rendition report", o.first[playlist])
		}
	}
	for url, times := range o.asked {
		// A range takes one request to show that its segment grows, and more if that ends just then.
		ranged := strings.HasPrefix(url, "/ranges/") && path.Ext(url) == ".m4s"
		if times > 1 && !ranged && path.Base(url) != "live.m3u8" && path.Base(url) != "time" {
			t.Errorf("the origin was asked for %s %d times", url, times)
		}
	}
}
