// Package durable writes small private files so that they are on the disk when a call returns.
package durable

import (
	"errors"
	"os"
	"path/filepath"
)

// Replace gives a file new contents. After a crash it has either those or the old ones.
func Replace(path string, data []byte) error {
	if err := write(path+".new", os.O_CREATE|os.O_TRUNC, data); err != nil {
		return err
	}
	if err := os.Rename(path+".new", path); err != nil {
		return err
	}
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync() // not every system can
		dir.Close()
	}
	return nil
}

// Append adds to a file that exists.
func Append(path string, data []byte) error { return write(path, os.O_APPEND, data) }

func write(path string, flags int, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|flags, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Sync(), file.Close())
}
