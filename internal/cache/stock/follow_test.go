package stock

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func add(t *testing.T, path, text string) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	check(t, err)
	defer f.Close()
	_, err = f.WriteString(text)
	check(t, err)
}

func TestFollowsAcrossRotation(t *testing.T) {
	path, now := filepath.Join(t.TempDir(), "access.log"), time.Now()
	add(t, path, "old\nhalf of an ol")
	f, err := follow(path)
	check(t, err)
	defer f.close()
	expect := func(step, want string) {
		t.Helper()
		got := ""
		check(t, f.poll(now, func(line []byte) { got += string(line) }))
		if got != want {
			t.Fatalf("%s: got %.80q, want %q", step, got, want)
		}
	}
	add(t, path, "d one\na\nb")
	expect("the start", "a\n")
	add(t, path, "c\n")
	expect("a line in two writes", "bc\n")

	add(t, path, "d\n")
	check(t, os.Rename(path, path+".1"))
	expect("no new file yet", "d\n")
	add(t, path, "")
	now = now.Add(time.Hour)
	expect("an empty new file", "")
	add(t, path+".1", "late\n")
	add(t, path, "e\n")
	expect("both files", "late\ne\n")

	check(t, os.Truncate(path, 0))
	add(t, path, "longer than before\n")
	expect("truncated and regrown", "longer than before\n")
	add(t, path, strings.Repeat("x", maxLine+1)+"\nf\n")
	expect("an endless line", "f\n")

	now = now.Add(2 * linger)
	expect("later", "")
	if len(f.files) != 1 {
		t.Errorf("%d files are still open", len(f.files))
	}
}

func TestCountsDemandAndSkipsNoise(t *testing.T) {
	path := filepath.Join(t.TempDir(), "access.log")
	n, err := New(Config{Name: "tokyo", Probe: "http://127.0.0.1/", Logs: []Log{{"http://Origin.example/", path}}})
	check(t, err)
	defer n.close()
	line := func(request, rest string) {
		add(t, path, `10.0.0.1 - - [01/Aug/2025:00:00:01 +0000] "`+request+` HTTP/1.1" `+rest+"\n")
	}
	line("GET /a", `200 100 "-" "curl" cache="tokyo; hit"`)
	line("GET /%61", `200 100 "-" "curl" cache="cdn; fwd=miss, osaka; hit; ttl=5"`)
	line("GET http://video.example/a", `200 100 "-" "curl"`)
	line("POST /a", `200 5 "-" "curl"`)
	line("GET /b", `404 5 "-" "curl"`)
	add(t, path, "noise\n")
	n.read(t.Context())
	if d := n.DrainDemand(); len(d) != 1 || d[0].URL != "http://origin.example/a" || d[0].Requests != 3 ||
		d[0].Size != 100 {
		t.Errorf("demand: %+v", d)
	}
	if s := n.Stats(); s.Requests != 3 || s.LocalHits != 1 || s.RemoteHits != 1 || s.OriginFetches != 1 ||
		n.Skipped() != 1 {
		t.Errorf("%d skipped, %+v", n.Skipped(), s)
	}
}
