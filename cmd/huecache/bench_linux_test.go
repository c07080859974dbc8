package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/dataplane/p4rt/p4rttest"
	"huecache/internal/testenv"
)

func TestBenchLookupTakesAUsersFilesAndWritesItsOwn(t *testing.T) {
	testenv.Root(t)
	dir := t.TempDir()
	keys, pcap, chart := filepath.Join(dir, "keys"), filepath.Join(dir, "pcap"), filepath.Join(dir, "chart")
	succeed(t, os.WriteFile(keys, []byte("http://example.com/a\nhttp://example.com/b\n"), 0o644))
	succeed(t, os.WriteFile(pcap, pcapOf(t, p4rttest.Frame(address.Content{Hash: 1000})), 0o644))
	out, err := inProcess(t, "bench", "lookup", "--path", "content", "--key-file", keys, "--pcap", pcap,
		"--keys", "zipf", "--zipf", "0.8", "--rounds", "1", "--packets", "1000", "--csv", "-", "--chart", chart)
	succeed(t, err)
	for _, row := range []string{"content,1024,zipf", "content,1024,file", "pcap,1024,file"} {
		if !regexp.MustCompile(`(?m)^` + row + `,[0-9.]+,.*,redirect$`).MatchString(out) {
			t.Errorf("no row %s in:\n%s", row, out)
		}
	}
	svg, err := os.ReadFile(chart)
	if err != nil || !strings.Contains(string(svg), ">pcap<") {
		t.Errorf("the chart is %s, %v", svg, err)
	}
}
