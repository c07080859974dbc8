//go:build linux

package testbed

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"huecache/cache"
	"huecache/controlplane"
	"huecache/internal/address"
	"huecache/internal/cache/direct"
	"huecache/internal/measure/rig"
)

const (
	directZone direct.Zone = "c.huecache.test"
	entryHost              = "video." + string(directZone)
	filmPath               = "/films/test/"
	// moveAt is the segment whose request starts the relocation.
	moveAt = filmPath + "hls4.ts"
)

// directRun is the scenario's state. The viewer is behind home, and the film
// moves between two other nodes.
type directRun struct {
	*network
	viewer         *viewer
	certificate    *tls.Config
	home, from, to *node
	tally          tally
	figures        map[string]float64

	// segments counts the film's HLS segments by the node that served them.
	segments map[*node]*atomic.Int64
	// reached and moved hold the request for moveAt while the film moves.
	reached, moved chan struct{}
}

func runDirect(ctx context.Context, c *Config) (*Result, error) {
	if len(c.Topology.Nodes) < 3 {
		return nil, errors.New("the direct scenario needs a topology of three nodes or more")
	}
	if err := needPrograms("curl", "curl", "dig", "dnsutils", "ffmpeg", "ffmpeg", "unshare", "util-linux", "mount",
		"mount"); err != nil {
		return nil, err
	}
	d := &directRun{
		figures: map[string]float64{}, segments: map[*node]*atomic.Int64{}, reached: make(chan struct{}, 1),
		moved: make(chan struct{}),
	}
	n, err := startNetwork(ctx, c, setup{
		capacity: 256 << 20, wire: d.wire, origin: d.withFilms, cache: d.configure,
		controller: func(c *controlplane.Config) {
			c.Keys = controlplane.Keys{Groups: []string{"/films/[^/]+/"}, Secret: "only the operator knows"}
		},
	})
	if err != nil {
		return nil, err
	}
	defer n.close()
	for _, step := range []struct {
		name string
		run  func(context.Context) error
	}{
		{"starting DNS and HTTPS", d.startDNS}, {"encoding a film", d.encode}, {"following names", d.followNames},
		{"playing while the film moves", d.play}, {"measuring against a proxy", d.measure},
	} {
		c.Progress(step.name, 0, 1)
		if err := cmp.Or(step.run(ctx), ctx.Err()); err != nil {
			return nil, fmt.Errorf("%s: %w", step.name, err)
		}
	}
	r, err := n.result(ctx, &d.tally)
	if err == nil {
		r.Figures = d.figures
	}
	return r, err
}

func (d *directRun) wire(n *network) (err error) {
	last := len(n.nodes) - 1
	d.network = n
	d.home = n.nodes[0]
	d.from = n.nodes[last]
	d.to = n.nodes[last-1]
	d.viewer, err = newViewer(n, d.home)
	if err == nil {
		d.certificate, err = d.viewer.trustWildcard(directZone)
	}
	return err
}

func (d *directRun) filmDir() string { return filepath.Join(d.lab.Dir, "film") }

func (d *directRun) withFilms(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.URL.Path, filmPath) {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Cache-Control", "max-age=86400")
		http.StripPrefix(filmPath, http.FileServer(http.Dir(d.filmDir()))).ServeHTTP(w, r)
	})
}

// configure gives a cache its listener for direct clients.
func (d *directRun) configure(at *node, c *cache.Config) {
	d.segments[at] = new(atomic.Int64)
	c.PlacedOnly = true // a copy in spare room would hide which node the switch has picked
	c.DirectZone = string(directZone)
	c.DirectListen = "[::]:443"
	c.DirectTLS = d.certificate
	c.Hooks.WrapDirect = func(next http.Handler) http.Handler { return d.watch(at, next) }
}

func (d *directRun) startDNS(context.Context) error { return d.viewer.startDNS(d.network, d.home) }

func (d *directRun) watch(at *node, next http.Handler) http.Handler {
	var once sync.Once
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, ".ts") {
			d.segments[at].Add(1)
		}
		if r.URL.Path == moveAt && at == d.from {
			once.Do(func() { d.reached <- struct{}{} })
			select {
			case <-d.moved:
			case <-r.Context().Done():
			}
		}
		next.ServeHTTP(w, r)
	})
}

// followNames fetches one object by every kind of name.
func (d *directRun) followNames(ctx context.Context) error {
	o := rig.NewObject("poster.jpg", 300_000)
	if err := d.place(ctx, map[rig.Object][]*node{o: {d.from}}); err != nil {
		return err
	}
	located, _ := d.home.cache.Locate(urlOf(o))
	name := directZone.Name(located, originURL)
	answer, err := d.viewer.run(ctx, "dig", "-r", "+short", name, "AAAA")
	if got, _ := netip.ParseAddr(string(bytes.TrimSpace(answer))); err != nil || got != located {
		return cmp.Or(err, fmt.Errorf("dig gives %q for %s, and not %s", answer, name, located))
	}
	outdated, _ := site.Split(located)
	outdated.Mask, outdated.Node = 0b1010, d.to.id
	gone := site.Addr(address.Content{Mask: 0b1, Hash: address.MinHash})
	fetches := [][]string{
		{"-6", "--location", "https://" + entryHost + o.Path},
		{"-6", "https://" + directZone.Name(site.Addr(outdated), originURL) + o.Path},
		{"-6", "https://" + directZone.Name(gone, "") + o.Path},
	}
	if d.viewer.proxy.IsValid() {
		fetches = append(fetches, []string{"-4", "--location", "https://" + entryHost + o.Path})
	}
	for _, args := range fetches {
		body, err := d.viewer.curl(ctx, args...)
		if err == nil {
			err = o.Check(bytes.NewReader(body))
		}
		d.tally.add(err)
	}
	return nil
}

// encode writes HLS whose playlist names the origin, and DASH with relative URLs.
func (d *directRun) encode(ctx context.Context) error {
	_, err := d.viewer.run(ctx, "sh", "-ec", `mkdir "$1"; cd "$1"
ffmpeg -nostdin -v error -f lavfi -i testsrc2=size=320x180:rate=10:duration=10 -c:v mpeg4 -q:v 3 -g 10 film.mp4
ffmpeg -nostdin -v error -i film.mp4 -c copy -bsf:v dump_extra -hls_time 1 -hls_playlist_type vod \
  -hls_base_url "$2" hls.m3u8 -c copy -seg_duration 1 dash.mpd`,
		"encode", d.filmDir(), originURL+filmPath)
	return err
}

// frames decodes an input to a checksum for each picture.
func (d *directRun) frames(ctx context.Context, input ...string) (sums []string, _ error) {
	args := append(append([]string{"-nostdin", "-xerror", "-v", "error"}, input...), "-fps_mode", "passthrough", "-f",
		"framemd5", "-")
	out, err := d.viewer.run(ctx, "ffmpeg", args...)
	for line := range strings.Lines(string(out)) {
		if line[0] != '#' {
			sums = append(sums, line[strings.LastIndexByte(line, ' ')+1:])
		}
	}
	return sums, err
}

func (d *directRun) play(ctx context.Context) error {
	want, err := d.frames(ctx, "-i", filepath.Join(d.filmDir(), "film.mp4"))
	if err != nil {
		return err
	}
	stream := func(manifest string, options ...string) {
		got, err := d.frames(ctx, append(options, "-tls_verify", "1", "-ca_file", d.viewer.authority, "-i",
			"https://"+entryHost+filmPath+manifest)...)
		if err == nil && strings.Join(got, "") != strings.Join(want, "") {
			err = fmt.Errorf("%w: the %d frames of %s are not the film's %d",
				rig.ErrCorrupt, len(got), manifest, len(want))
		}
		d.tally.add(err)
	}
	moveTo := func(at *node) error {
		if err := d.controller.Adopt(ctx, map[string][]string{originURL + filmPath: {at.name}}); err != nil {
			return err
		}
		return d.settle(ctx)
	}
	if err := moveTo(d.from); err != nil {
		return err
	}
	played := make(chan struct{})
	go func() {
		defer close(played)
		// A kept connection would stay pinned to the first node, and show no move.
		stream("hls.m3u8", "-http_persistent", "0")
	}()
	select {
	case <-d.reached:
		err = moveTo(d.to)
	case <-played:
	}
	close(d.moved)
	<-played
	stream("dash.mpd")
	d.figures["frames"] = float64(len(want))
	d.figures["segments_from_old_node"] = float64(d.segments[d.from].Load())
	d.figures["segments_from_new_node"] = float64(d.segments[d.to].Load())
	return err
}
