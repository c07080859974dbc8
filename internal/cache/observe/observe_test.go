package observe

import (
	"strings"
	"testing"

	"huecache/internal/protocol/nodeinfo"
)

func TestEachAnswerIsOneRequest(t *testing.T) {
	m := NewMeter(t.Context(), nil)
	for _, from := range []Source{Local, Local, Remote, Parent, Origin, Failed} {
		m.Answered(from)
	}
	want := nodeinfo.Stats{Requests: 6, LocalHits: 2, RemoteHits: 1, ParentHits: 1, OriginFetches: 1, Errors: 1}
	if got := m.Stats(); got != want {
		t.Errorf("stats = %+v", got)
	}
}

func TestTheCounterOfClientBytesNeverFalls(t *testing.T) {
	m := NewMeter(t.Context(), nil)
	collector := Collector(m.Stats)
	for _, change := range []int64{100, -30} {
		m.ClientBytes.Add(change)
		if text := scrape(t, collector); !strings.Contains(text, "huecache_cache_client_bytes_total 100\n") {
			t.Errorf("after %d bytes:\n%s", change, text)
		}
	}
}

func TestAClientsTextStaysInItsLogField(t *testing.T) {
	var out strings.Builder
	l := &AccessLog{To: &out}
	l.Write(&LogLine{UserAgent: "a\"\n"})
	if err := l.Flush(); err != nil || !strings.HasSuffix(out.String(), ` "-" "a\x22\x0A"`+"\n") {
		t.Errorf("logged %q, %v", out.String(), err)
	}
}
