//go:build linux

package bench

import (
	"encoding/binary"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/xdp"
	"huecache/internal/inputs/input"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

func quiet(string, int, int) {}

// Lookup itself fails where the switch counts the packets in another path.
func TestLookupDrivesEveryPathAndAPinnedProgram(t *testing.T) {
	pin := filepath.Join(labtest.Must(labtest.New(t).BPFFS()), "other")
	other := labtest.Must(newDriver(false))
	defer other.close()
	if err := other.Programs["circulate"].Pin(pin); err != nil {
		t.Fatal(err)
	}
	r, err := Lookup(t.Context(), LookupOptions{
		Paths: Paths, Entries: []int{2048}, Keys: []Keys{Uniform, Zipf}, Programs: map[string]string{"other": pin},
		Rounds: 1, Packets: 10_000, Progress: quiet,
	})
	if err != nil {
		t.Fatal(err)
	}
	if len(r.Rows) != len(Paths)+1 || len(r.Zipf) != len(r.Rows) || r.Rows[len(Paths)].Verdict != "drop" {
		t.Errorf("%+v", r)
	}
	if row := r.Rows[slices.Index(Paths, "steady-one-port")]; row.Verdict != "tx" {
		t.Errorf("%+v", row)
	}
	if seen := labtest.Must(other.received()); seen < 2048+2*10_000 {
		t.Errorf("the pinned program saw %d packets", seen)
	}
}

func TestForwardReachesTheReceiverOnEveryPath(t *testing.T) {
	testenv.Root(t)
	testenv.Program(t, "nft")
	r, err := Forward(t.Context(), ForwardOptions{Paths: ForwardPaths, Entries: 1024, Cores: []int{1}, Rounds: 1,
		Duration: 100 * time.Millisecond, Progress: quiet})
	if err != nil {
		t.Fatal(err)
	}
	for i, row := range r.Rows {
		if row.Path != ForwardPaths[i] || row.PacketsPerSec == 0 {
			t.Errorf("%+v", row)
		}
	}
}

func TestWriteReadsBackEveryEntry(t *testing.T) {
	testenv.Root(t)
	if r, err := Write(t.Context(), 20_000); err != nil || r.Entries != 20_000 {
		t.Errorf("%+v, %v", r, err)
	}
}

func measureLine(t *testing.T, near, far *lab.Host, mode xdp.Mode) {
	const frames = 32
	var sw *LineSwitch
	var r *LineResult
	err := far.Do(func() (err error) {
		sw, err = OpenLineSwitch("eth0", mode)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	defer sw.Close()
	err = near.Do(func() (err error) {
		r, err = SendLine(t.Context(), LineOptions{
			Interface: "eth0", Mode: mode, Frames: frames, Rounds: 2, Duration: 200 * time.Millisecond, Progress: quiet,
		})
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	if steered := labtest.Must(sw.Steered()); len(r.Samples) != 2 || r.MaxPerSec == 0 || steered <= 3*frames {
		t.Errorf("the switch has steered %d frames: %+v", steered, r)
	}
}

func TestALineIsMeasuredAcrossNamespaces(t *testing.T) {
	l := labtest.New(t)
	near, far := labtest.Must(l.Host("near")), labtest.Must(l.Host("far"))
	labtest.Must(l.Connect(near, "eth0", far, "eth0", 0))
	measureLine(t, near, far, xdp.Native)
}

func TestALineIsMeasuredOnRealDrivers(t *testing.T) {
	for cable, mode := range map[labtest.Cable]xdp.Mode{labtest.Virtio: xdp.Native, labtest.Intel: xdp.Generic} {
		l := labtest.New(t)
		near, far := labtest.Must(l.Host("near")), labtest.Must(l.Host("far"))
		cable.Lay(t, "eth0", near, far)
		labtest.Shell(t, near, "ip link set eth0 up")
		labtest.Shell(t, far, "ip link set eth0 up")
		measureLine(t, near, far, mode)
	}
}

func TestChurnHasItsShares(t *testing.T) {
	const count = 1 << 20
	c, keys := newChurn(false), map[uint32]bool{}
	titles, onChanged, recent := map[int]bool{}, 0, 0
	for flow := range count {
		title, _ := c.place(flow)
		keys[c.keyOf(flow)], titles[title] = true, true
		if title < changedTitles {
			onChanged++
		}
		if c.isRecent(flow) {
			recent++
		}
	}
	if len(keys) != count || len(titles) != 1<<16 || onChanged != count/2 || recent != count*3/8 {
		t.Errorf("%d flows on %d titles; %d on changed ones, and %d recent", len(keys), len(titles), onChanged, recent)
	}
}

func TestZipfKeysFollowTheirExponent(t *testing.T) {
	for _, exponent := range []float64{0.6, 1, 1.5} {
		var counts [1024]float64
		for _, key := range zipfKeys(len(counts), exponent) {
			counts[key]++
		}
		if got := math.Log(counts[0]/counts[7]) / math.Log(8); math.Abs(got-exponent) > 0.02 {
			t.Errorf("the exponent is %.3f, not %g", got, exponent)
		}
	}
}

func TestAFileOfKeysKeepsItsOrder(t *testing.T) {
	read := func(text string) (*KeyList, error) {
		return ReadKeys("-", input.Options{Stdin: strings.NewReader(text)})
	}
	list := labtest.Must(read("\ufeff# keys\r\nhttp://a/1\r\n\r\n b \nhttp://a/1\nb"))
	if list.Distinct != 2 || !slices.Equal(list.repeated()[:6], []uint32{0, 1, 0, 1, 0, 1}) {
		t.Errorf("%+v", list)
	}
	if _, err := read("# none\n"); err == nil || !strings.Contains(err.Error(), "has no keys") {
		t.Errorf("an empty file gives %v", err)
	}
}

func TestACaptureIsReplayedOnTablesThatFitIt(t *testing.T) {
	testenv.Root(t)
	request := newScript(site.Addr(address.Content{Hash: 1000}), protoTCP, flagSYN)
	large := append(request.flagged(flagACK).frame(), make([]byte, 1400)...)
	binary.BigEndian.PutUint16(large[18:], 1420)
	frames := [][]byte{
		request.frame(), large, request.tunnelled(40, 77).frame(), replyScript(41).frame(),
		subscriberScript().frame(),
	}
	r, err := Lookup(t.Context(), LookupOptions{
		Entries: []int{1024}, Keys: []Keys{Uniform}, Capture: frames, Rounds: 1, Packets: 10_000, Progress: quiet,
	})
	if err != nil || len(r.Rows) != 1 || r.Rows[0].Path != "pcap" || r.Rows[0].OnPath != 0.8 {
		t.Errorf("%+v, %v", r, err)
	}
	if _, err := newCapture(frames[4:]); err == nil {
		t.Error("a capture without IPv6 is taken")
	}
}
