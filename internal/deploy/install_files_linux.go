package deploy

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"

	"huecache/internal/durable"
)

const (
	recordPath   = configDir + "installed.json"
	backupSuffix = ".before-bundle"
)

// record is what a host remembers of the bundles that were installed on it.
type record struct {
	// Digests has those of the installed files, by their names in a bundle.
	Digests map[string]string `json:"digests"`
	// Pending has what each service still needs in order to take up those files.
	Pending map[string]action `json:"pending"`
}

func readRecord() (*record, error) {
	r := &record{Digests: map[string]string{}, Pending: map[string]action{}}
	text, err := os.ReadFile(recordPath)
	if errors.Is(err, fs.ErrNotExist) {
		return r, makeDirectory(configDir)
	}
	if err == nil {
		err = json.Unmarshal(text, r)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w; delete it, and install again", recordPath, err)
	}
	return r, nil
}

func (r *record) save() error { return durable.Replace(recordPath, encodeJSON(r)) }

// require notes what a changed file needs of its service.
func (r *record) require(to destination) {
	if to.action != nothing {
		r.Pending[to.service] = max(r.Pending[to.service], to.action)
	}
}

func digest(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }

// write replaces the file in one step. No other user can read it before it has its owner and mode.
func (d destination) write(content []byte) error {
	dir := filepath.Dir(d.path)
	if err := makeDirectory(dir); err != nil {
		return err
	}
	temporary := filepath.Join(dir, "."+filepath.Base(d.path))
	defer os.Remove(temporary)
	if err := durable.Replace(temporary, content); err != nil {
		return err
	}
	if err := d.setOwnerAndMode(temporary); err != nil {
		return err
	}
	return os.Rename(temporary, d.path)
}

// makeDirectory makes a directory that the services can enter, whatever the umask. One that exists stays as it is.
func makeDirectory(dir string) error {
	err := os.Mkdir(dir, 0o755)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return os.Chmod(dir, 0o755)
}

func (d destination) setOwnerAndMode(path string) error {
	owner, err := user.Lookup(d.owner)
	if err != nil {
		return err
	}
	uid, err := strconv.Atoi(owner.Uid)
	if err != nil {
		return err
	}
	if err := os.Chmod(path, d.mode); err != nil {
		return err
	}
	return os.Chown(path, uid, 0)
}
