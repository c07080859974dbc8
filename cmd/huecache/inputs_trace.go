package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"huecache/internal/inputs/demand"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/logformat"
	"huecache/internal/inputs/rules"
	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/trace"
	"huecache/internal/units"
)

func (in *inputFlags) addTrace(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringArrayVar(&in.traces, "trace", nil,
		"request log `file`, directory or quoted pattern, or NODE=FILE for one node's log; may be repeated")
	f.StringVar(&in.log.Format.Format, "log-format", "", "the log's `format` in nginx's log_format syntax, or one of "+
		strings.Join(logformat.Names(), ", ")+" (default: found from the log)")
	f.StringVar(&in.log.Format.Columns, "log-columns", "",
		"the log's `fields` by heading, JSON key or number, as in time=ts,url=resource,size=4")
	f.StringVar(&in.log.Format.DateOrder, "date-order", "", "`order` of a log's dates such as 01/05/2024: dmy or mdy")
	f.Var((*timeUnit)(&in.log.Format.TimeUnit), "time-unit",
		"unit of a log's numeric times: d, s, ms, us or ns (default: found from their size)")
	f.BoolVar(&in.log.TrustTimes, "trust-times", false, "let a few times far from all others stretch the log's period")
	f.StringVar(&in.clients, "clients", "",
		"CSV `file` with the columns prefix,node that places a log's clients (default: by a hash)")
	f.StringVar(&in.baseURL, "base-url", "", "`URL` put before bare paths, so that hashes match those of live caches")
	f.BoolVar(&in.log.IgnoreHost, "ignore-host", false, "take a log's URLs as bare paths, as for names of one origin")
	f.BoolVar(&in.rules.IgnoreQuery, "ignore-query", false, "leave the query out of a content's key")
	f.BoolVar(&in.log.IgnoreQuery, "store-ignore-query", false,
		"take all queries of a path for one object, as a cache with this flag does")
	f.StringVar(&in.rulesFile, "rules", "", "the caches' rules `file`, for the URLs that it stores as one")
	f.StringArrayVar(&in.rules.Groups, "group", nil,
		"`regexp` whose match ends a content's key, to place many URLs as one; may be repeated")
}

func (in *inputFlags) naming() (demand.Naming, error) {
	naming, err := demand.NewNaming(in.rules, in.baseURL)
	if err != nil || in.rulesFile == "" {
		return naming, err
	}
	if in.log.IgnoreQuery {
		return naming, errors.New("--rules and --store-ignore-query exclude each other, as in a cache")
	}
	naming.Stored, err = rules.Load(in.rulesFile)
	return naming, err
}

// loadTrace reads --trace. With replay, the caller closes the log.
func (in *inputFlags) loadTrace(e *env, t *topology.Topology, replay bool) (_ *trace.Log, err error) {
	if len(in.traces) == 0 {
		return nil, errors.New("no log is given; pass --trace FILE")
	}
	opts := in.log
	opts.Options = in.options(e)
	opts.Nodes = t.Names()
	opts.Replay = replay
	opts.Naming, err = in.naming()
	if err != nil {
		return nil, err
	}
	if in.clients != "" {
		f, err := input.Open(in.clients, opts.Options)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		opts.Clients, err = trace.ReadClients(f, opts.Nodes)
		if err != nil {
			return nil, err
		}
		reportTableRead(e, opts.Clients.Account, opts.Clients.Warnings)
	}
	sources := traceSources(in.traces)
	bar := newReadingBar(e.stderr, sources)
	opts.Progress = bar.show
	log, err := trace.Read(in.cmd.Context(), sources, opts)
	bar.clear()
	if err != nil {
		return nil, err
	}
	reportRead(e, log.Account, log.Warnings)
	return log, nil
}

// traceSources splits NODE=FILE, unless the whole names files.
func traceSources(args []string) (sources []trace.Source) {
	for _, arg := range args {
		node, paths := "", filesAt(arg)
		if name, path, ok := strings.Cut(arg, "="); paths == nil && ok {
			node, arg = name, path
			paths = filesAt(path)
		}
		if paths == nil {
			paths = []string{arg} // opening it will say what is wrong
		}
		for _, path := range paths {
			sources = append(sources, trace.Source{Path: path, Node: node})
		}
	}
	return sources
}

// filesAt lists the files that a path or a pattern names, and those in the
// directories that it names, without the hidden ones.
func filesAt(pattern string) (files []string) {
	matches := []string{pattern}
	if _, err := os.Stat(pattern); err != nil {
		matches, _ = filepath.Glob(pattern) // a malformed pattern names nothing
	}
	for _, root := range matches {
		if info, err := os.Stat(root); err != nil || !info.IsDir() {
			files = append(files, root)
			continue
		}
		_ = fs.WalkDir(os.DirFS(root), ".", func(path string, d fs.DirEntry, err error) error {
			hidden := path != "." && strings.HasPrefix(filepath.Base(path), ".")
			switch {
			case hidden && err == nil && d.IsDir():
				return fs.SkipDir
			case !hidden && (err != nil || !d.IsDir()): // opening it will report the error
				files = append(files, filepath.Join(root, path))
			}
			return nil
		})
	}
	return files
}

// readingBar shows the progress of a long read: as a bar on a terminal, and
// elsewhere as a line every few seconds.
type readingBar struct {
	out   io.Writer
	total int64 // bytes, or -1 for a pipe
	next  time.Time
	bar   *progressbar.ProgressBar
}

func newReadingBar(out io.Writer, sources []trace.Source) *readingBar {
	b := &readingBar{out: out, next: time.Now().Add(time.Second)}
	for _, source := range sources {
		info, err := os.Stat(source.Path)
		if err != nil || !info.Mode().IsRegular() {
			b.total = -1
			break
		}
		b.total += info.Size()
	}
	return b
}

func (b *readingBar) show(lines, bytes int64) {
	if time.Now().Before(b.next) {
		return
	}
	text := "reading: " + input.Count(lines, "line")
	if !isTerminal(b.out) {
		text += ", " + units.Bytes(bytes).Human()
		if b.total > 0 {
			text += " of " + units.Bytes(b.total).Human()
		}
		fmt.Fprintln(b.out, text)
		b.next = time.Now().Add(5 * time.Second)
		return
	}
	if b.bar == nil {
		b.bar = progressbar.NewOptions64(b.total, progressbar.OptionSetWriter(b.out), progressbar.OptionShowBytes(true),
			progressbar.OptionSetWidth(20), progressbar.OptionSetSpinnerChangeInterval(0))
	}
	b.bar.Describe(text)
	_ = b.bar.Set64(bytes) // it fails only for a log that has grown meanwhile
	b.next = time.Now().Add(200 * time.Millisecond)
}

func (b *readingBar) clear() {
	if b.bar != nil {
		_ = b.bar.Clear()
	}
}
