package stock

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"
)

const (
	// maxLine is far above what nginx logs; a longer line is dropped.
	maxLine = 1 << 20
	// linger is how long a rotated file is read after its last write: a server
	// goes on writing to it until it is told to reopen its logs.
	linger = time.Minute
	// markSize is how many of the last bytes read are checked to be still there.
	markSize = 256
)

// follower reads the lines that are added to a log, across rotation by renaming
// and by truncation.
type follower struct {
	path  string
	files []*tail // the newest last
}

type tail struct {
	*os.File
	offset   int64
	mark     []byte // the bytes before offset
	partial  []byte
	skipping bool // the rest of a line whose start is lost
	grown    time.Time
}

// follow starts at the end of the log: older lines are demand of another time. A
// log that does not exist yet is read from its start.
func follow(path string) (*follower, error) {
	f := &follower{path: path}
	if err := f.reopen(time.Now()); err != nil || f.files == nil {
		return f, err
	}
	t := f.files[0]
	end, err := t.Seek(0, io.SeekEnd)
	if err == nil && end > 0 {
		t.offset, t.mark = end, make([]byte, min(end, markSize))
		_, err = t.ReadAt(t.mark, end-int64(len(t.mark)))
		t.skipping = t.mark[len(t.mark)-1] != '\n'
	}
	if err != nil {
		f.close()
	}
	return f, err
}

func (f *follower) reopen(now time.Time) error {
	named, err := os.Stat(f.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !named.Mode().IsRegular():
		return fmt.Errorf("%s is not a regular file; name the one in nginx's access_log", f.path)
	}
	for _, t := range f.files {
		if open, err := t.Stat(); err == nil && os.SameFile(open, named) {
			return nil
		}
	}
	file, err := os.Open(f.path)
	if err != nil {
		return err
	}
	if n := len(f.files); n > 0 {
		f.files[n-1].grown = now
	}
	f.files = append(f.files, &tail{File: file, grown: now})
	return nil
}

// poll hands over each whole line that is new. The line is valid for the call only.
func (f *follower) poll(now time.Time, visit func(line []byte)) error {
	failed := f.reopen(now)
	for _, t := range f.files {
		failed = errors.Join(failed, t.read(now, visit))
	}
	for len(f.files) > 1 && now.Sub(f.files[0].grown) > linger {
		f.files[0].Close()
		f.files = f.files[1:]
	}
	return failed
}

func (f *follower) close() {
	for _, t := range f.files {
		t.Close()
	}
}

func (t *tail) read(now time.Time, visit func([]byte)) error {
	buffer := make([]byte, 64<<10)
	// The size would miss a truncated file that has already grown past the offset.
	if n, _ := t.ReadAt(buffer[:len(t.mark)], t.offset-int64(len(t.mark))); !bytes.Equal(buffer[:n], t.mark) {
		*t = tail{File: t.File, grown: now}
	}
	for {
		n, err := t.ReadAt(buffer, t.offset)
		if n > 0 {
			t.offset, t.grown = t.offset+int64(n), now
			t.mark = append(t.mark[:0], buffer[max(0, n-markSize):n]...)
			t.split(buffer[:n], visit)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (t *tail) split(data []byte, visit func([]byte)) {
	for piece := range bytes.Lines(data) {
		t.skipping = t.skipping || len(t.partial)+len(piece) > maxLine
		if !t.skipping {
			t.partial = append(t.partial, piece...)
		}
		if piece[len(piece)-1] == '\n' {
			if !t.skipping {
				visit(t.partial)
			}
			t.partial, t.skipping = t.partial[:0], false
		}
	}
}
