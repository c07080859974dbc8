package main

import (
	"errors"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/lab/labtest"
	"huecache/internal/tools/entries"
)

// planOfThree plans for a line of the nodes a, b and c. Only b has room for /film.
func (s *liveSwitch) planOfThree(flags ...string) (planFile string) {
	topology := s.file("net.yaml", "nodes: [{name: a, capacity: 1}, {name: b, capacity: 5}, {name: c, capacity: 1}]\n"+
		"links: [{a: a, b: b, delay_ms: 1}, {a: b, b: c, delay_ms: 1}]\n")
	demand := s.file("demand.csv", "node,content,requests,size\na,/film,90,5\na,/page,20,1\nc,/icon,30,1\n")
	args := []string{"plan", "--topology", topology, "--demand", demand, "--json", "--p4runtime", s.dir}
	return s.file("plan.json", labtest.Must(inProcess(s.T, append(args, flags...)...)))
}

func (s *liveSwitch) expect(got, pattern string) {
	s.Helper()
	if !regexp.MustCompile(pattern).MatchString(got) {
		s.Errorf("want %s in:\n%s", pattern, got)
	}
}

func TestAPlanRunsOnASwitchAlone(t *testing.T) {
	onBothBackEnds(t, func(s *liveSwitch) {
		plan := s.planOfThree()
		s.expect(s.load(filepath.Join(s.dir, "1-a.txtpb")), "installed the pipeline")
		if port, _ := s.send(s.segment("/film", 1, "syn")); port != 2 {
			s.Errorf("a request for /film left by port %d", port)
		}
		s.expect(s.do("table", "load", plan, "--node", "a"), "^inserted 0, modified 0, deleted 0\n$")
		s.expect(s.do("table", "dump", "--plan", plan), `(?m)^content +\w{12} node=2  # /film -> b$`)

		s.do("table", "load", s.planOfThree("--strategy", "color", "--colors", "2"), "--node", "a")
		s.expect(s.do("table", "count"), `content +0 +\d+\ncolor +2 +64\n`)
	})
}

func TestEntriesAreSetDeletedDumpedAndRestored(t *testing.T) {
	onBothBackEnds(t, func(s *liveSwitch) {
		s.load(s.file("entries", liveEntries))
		for table, form := range entries.Forms {
			_, err := s.try("table", "set", form)
			if refused := s.isXDP && steer.Table(table) == steer.RouteTable; refused != (err != nil) {
				s.Errorf("%s: %v", form, err)
			}
		}
		text, asJSON := s.do("table", "dump"), s.do("table", "dump", "--json")
		for _, saved := range []string{text, asJSON} {
			s.expect(s.do("table", "set", "content", "/film", "node=3"), "modified 1")
			s.expect(s.do("table", "set", "content", "/new", "node=3"), "inserted 1")
			s.expect(s.do("table", "delete", "color", "1/1", "priority=16"), "deleted 1")
			s.expect(s.do("table", "delete", entries.Forms[steer.PartitionTable]), "deleted 1")
			s.expect(s.do("table", "load", s.file("saved", saved)), "inserted 2, modified 1, deleted 1")
		}
		if _, err := s.try("table", "delete", "content", "/new"); !errors.Is(err, steer.ErrNotFound) {
			s.Errorf("deleting an absent entry: %v", err)
		}
		_, err := s.try("table", "load", s.file("wrong", "content /a node=3\ncontent /b node=4096\n"))
		if err == nil || !strings.Contains(err.Error(), "wrong:2: ") {
			s.Errorf("a wrong entry: %v", err)
		}
		if now := s.do("table", "dump"); now != text {
			s.Errorf("the switch holds\n%s\nin the place of\n%s", now, text)
		}
	})
}

func TestAControllersSwitchIsReadButNotWritten(t *testing.T) {
	onBothBackEnds(t, func(s *liveSwitch) {
		s.load(s.file("entries", liveEntries))
		// The first controller's ID is still good after the tool's visits.
		config := p4rt.Config{Address: s.address, Election: p4rt.ElectionID{Low: 1}}
		controller := labtest.Must(p4rt.Dial(s.Context(), config))
		defer controller.Close()
		if _, err := s.try("table", "set", "nodes", "4"); !errors.Is(err, p4rt.ErrHeld) {
			s.Errorf("a write beside a controller: %v", err)
		}
		s.expect(s.do("table", "dump", "nodes"), `nodes +3 alive=true\n$`)
		s.do("trace", "/film")
		succeed(s.T, controller.Err())
		s.expect(s.do("table", "set", "nodes", "4", "--force"), "inserted 1")
	})
}
