package agent

import (
	"testing"
	"testing/synctest"
	"time"

	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
)

func TestAHeartbeatLeavesOutOnlyWhatTheControllerKnows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var last reported
		var stats nodeinfo.Stats
		health := nodeinfo.Health{Paths: []nodeinfo.Path{{Node: 2, RoundTripMS: 1}}}
		for _, step := range []struct {
			name                string
			change              func()
			hasStats, hasHealth bool
		}{
			{"the first report", func() {}, true, true},
			{"to an older controller", func() {}, true, true},
			{"nothing new", func() { last.short = true }, false, false},
			{"a request", func() { stats.Requests++ }, true, false},
			{"another round trip", func() { health.Paths[0].RoundTripMS++ }, false, false},
			{"a broken path", func() { health.Paths[0].Problem = "cut" }, false, true},
			{"missed purges", func() { health.Behind = true }, false, true},
			{"old round trips", func() { time.Sleep(roundTripsEvery) }, false, true},
		} {
			step.change()
			r := new(nodeapi.Report)
			last.addStats(r, stats)
			last.addHealth(r, health)
			if (r.Stats != nil) != step.hasStats || r.SameStats == step.hasStats ||
				(r.Health != nil) != step.hasHealth || r.SameHealth == step.hasHealth {
				t.Errorf("%s: %v", step.name, r)
			}
		}
	})
}

func TestAControllerThatAnnouncesNoPurgesIsPolled(t *testing.T) {
	w := purgeWatch{news: make(chan struct{}, 1)}
	for i, step := range []struct {
		protocol uint32
		changes  uint64
		news     bool
	}{
		{0, 0, true}, {0, 0, true},
		{nodeinfo.Protocol, 0, false}, {nodeinfo.Protocol, 1, true}, {nodeinfo.Protocol, 1, false},
	} {
		w.note(&nodeapi.Directive{Protocol: step.protocol, PurgeChanges: step.changes})
		if news := len(w.news) == 1; news != step.news {
			t.Errorf("directive %d gives news: %t", i, news)
		}
		w.news = make(chan struct{}, 1)
	}
}
