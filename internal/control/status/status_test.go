package status

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"huecache/internal/control/usage"
	"huecache/internal/protocol/nodeinfo"
)

var evening = time.Date(2027, 1, 4, 20, 40, 0, 0, time.UTC)

// statusOf returns that of one healthy node which has served some hosts.
func statusOf(hosts map[string]nodeinfo.Volume) *Status {
	var sum nodeinfo.Volume
	for _, v := range hosts {
		sum.Add(v)
	}
	var ledger usage.Ledger
	ledger.Add("east", usage.Report{
		Started: evening.Add(-time.Hour).UnixNano(), Traffic: &nodeinfo.Traffic{Hosts: hosts},
		Stats: nodeinfo.Stats{Requests: sum.Requests, ClientBytes: sum.ClientBytes, OriginBytes: sum.OriginBytes},
	}, evening)
	return &Status{
		Leader: true, Time: evening, Day: NewDay(ledger.Day(evening)),
		Nodes: []Node{{Name: "east", State: "up", Switch: NoSwitch, Cache: Current}},
	}
}

// render returns the page, and the command's text.
func render(t *testing.T, s *Status) (page, text string) {
	t.Helper()
	w := httptest.NewRecorder()
	Handler(func() *Status { return s }).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
	if w.Code != http.StatusOK {
		t.Fatal(w.Body)
	}
	var out strings.Builder
	s.WriteText(&out)
	return w.Body.String(), out.String()
}

func expectInOrder(t *testing.T, text string, parts ...string) {
	t.Helper()
	rest := text
	for _, part := range parts {
		var found bool
		_, rest, found = strings.Cut(rest, part)
		if !found {
			t.Fatalf("%q is missing, or out of order, in\n%s", part, text)
		}
	}
}

func TestTheOperatorsQuestionsComeFirst(t *testing.T) {
	s := statusOf(map[string]nodeinfo.Volume{
		"video.test": {Requests: 9, ClientBytes: 900, OriginBytes: 100},
		"shop.test":  {Requests: 1, ClientBytes: 100, OriginBytes: 100, Uncached: map[string]int64{"private": 100}},
	})
	page, text := render(t, s)
	expectInOrder(t, page, "<h2>Healthy</h2>", "80.0%", "video.test", "shop.test", "Not being cached", "shop.test",
		"marks its responses private", "Nodes")
	expectInOrder(t, text, "Healthy: 1 of 1 node up", "80.0%", "video.test", "shop.test", "NOT CACHED", "shop.test",
		"marks its responses private", "NODE")

	s.Nodes[0].State, s.Nodes[0].Reason = "down", "its cache is not attached"
	page, text = render(t, s)
	expectInOrder(t, page, "<h2>Not healthy</h2>", "east is down", "80.0%")
	expectInOrder(t, text, "Not healthy: 1 problem", "east is down", "80.0%")
}

func TestWhichHostsAreListedAsNotCached(t *testing.T) {
	day := statusOf(map[string]nodeinfo.Volume{
		"errors.test": {Requests: 500, ClientBytes: 1000, OriginBytes: 200, Uncached: map[string]int64{"status": 9}},
		"new.test":    {Requests: 1, ClientBytes: 1000, OriginBytes: 1000},
		"tokens.test": {Requests: 500, ClientBytes: 1000, OriginBytes: 990},
		"mixed.test": {
			Requests: 500, ClientBytes: 1000, OriginBytes: 700, Uncached: map[string]int64{"method": 50, "vary": 550},
		},
		"tunnel.test": {Requests: 500, ClientBytes: 300, OriginBytes: 300, Uncached: map[string]int64{"tunnel": 300}},
	}).Day
	var got []string
	for _, h := range day.Uncached {
		for _, r := range h.Reasons {
			got = append(got, fmt.Sprint(h.Host, " ", r.Reason, " ", r.Bytes))
		}
	}
	want := "tokens.test not-repeated 990, mixed.test vary 550, mixed.test method 50, tunnel.test tunnel 300"
	if strings.Join(got, ", ") != want {
		t.Errorf("got %q", got)
	}
}

func TestSmallHostsAreSummed(t *testing.T) {
	hosts := map[string]nodeinfo.Volume{nodeinfo.Other: {ClientBytes: 1000}}
	for i := range int64(listedRows + 2) {
		hosts[fmt.Sprint(i)] = nodeinfo.Volume{ClientBytes: 100 - i}
	}
	rows := statusOf(hosts).Day.Hosts
	last := rows[len(rows)-1]
	if len(rows) != listedRows+1 || rows[0].Name != "0" || last.Name != nodeinfo.Other || last.ClientBytes != 1179 {
		t.Errorf("got %+v", rows)
	}
}

func TestAHostsNameStaysText(t *testing.T) {
	const name = "<img src=x>\t\x1b[2J\n\u202e.test"
	page, text := render(t, statusOf(map[string]nodeinfo.Volume{
		name: {Requests: 1, ClientBytes: 5, OriginBytes: 5, Uncached: map[string]int64{"<b>later": 5}},
	}))
	for _, markup := range []string{"<img", "<b>later", "\x1b", "\u202e", "ZgotmplZ"} {
		if strings.Contains(page, markup) {
			t.Errorf("the page has %q", markup)
		}
	}
	if strings.Count(text, `<img src=x>\t\x1b[2J\n\u202e.test`) != 2 {
		t.Errorf("the command prints\n%s", text)
	}
}

func TestUnusualDaysAreShown(t *testing.T) {
	page, _ := render(t, statusOf(nil))
	expectInOrder(t, page, "served nothing")

	page, text := render(t, statusOf(map[string]nodeinfo.Volume{"a.test": {ClientBytes: 100, OriginBytes: 300}}))
	expectInOrder(t, page, "-200.0%", "200 B more")
	expectInOrder(t, text, "-200.0%", "200 B more")

	old := statusOf(nil)
	old.Day = nil
	_, text = render(t, old)
	expectInOrder(t, text, "Healthy", "NODE")
}
