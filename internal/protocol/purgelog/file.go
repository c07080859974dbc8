package purgelog

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math"
	"os"
	"time"

	"huecache/internal/durable"
)

const (
	fileFormat = 1
	// rewriteAt is the size at which the file is replaced by one with only what the log still has.
	rewriteAt = 4 * MaxBytes
)

// File keeps a node's log on disk, as lines of a checksum and JSON. Losing its end is
// safe, for the node then learns those purges again. It takes one caller at a time.
type File struct {
	path    string
	saved   Vector
	horizon time.Time
	size    int // 0 if the next save must replace the file
}

type line struct {
	Format int   `json:"format"`
	Runs   []Run `json:"runs"`
	// Horizon is when the node last found a gap. Older objects may have been purged.
	Horizon time.Time `json:"horizon,omitzero"`
}

// Open reads a file into an empty log, and returns the horizon. An error says that some
// or all of the file was unusable; the results are valid all the same.
func Open(path string, l *Log) (_ *File, horizon time.Time, _ error) {
	f := &File{path: path}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	for text := range bytes.Lines(data) {
		var next line
		sum, body, _ := bytes.Cut(bytes.TrimSuffix(text, []byte("\n")), []byte(" "))
		if string(sum) != checksum(body) || json.Unmarshal(body, &next) != nil || next.Format != fileFormat {
			err = fmt.Errorf("%s is damaged, or from a newer release", path)
			break
		}
		l.Merge(next.Runs)
		f.horizon = next.Horizon
	}
	f.saved = l.Have()
	return f, f.horizon, err
}

func checksum(body []byte) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE(body)) }

// Save writes what is new in a log, if anything. It calls settle first: the file must
// never say that a purge has been applied while the store's disks may still lack it.
// For the same reason it asks for the horizon only once it has read the log.
func (f *File) Save(l *Log, currentHorizon func() time.Time, settle func() error) error {
	if f.saved.Covers(l.Have()) && currentHorizon().Equal(f.horizon) {
		return nil
	}
	replace, saved := f.size == 0 || f.size > rewriteAt, f.saved
	if replace {
		saved = Vector{}
	}
	runs := l.Since(saved, math.MaxInt)
	horizon := currentHorizon()
	body, err := json.Marshal(line{fileFormat, runs, horizon})
	if err == nil {
		err = settle()
	}
	if err != nil {
		return err
	}
	text := fmt.Appendf(nil, "%s %s\n", checksum(body), body)
	if replace {
		f.size, err = 0, durable.Replace(f.path, text)
	} else {
		err = durable.Append(f.path, text)
	}
	if err != nil {
		f.size = 0
		return err
	}
	for _, run := range runs {
		saved[run.Author] = run.Through
	}
	f.saved, f.horizon, f.size = saved, horizon, f.size+len(text)
	return nil
}
