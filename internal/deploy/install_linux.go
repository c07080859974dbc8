package deploy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// installer applies one bundle to the host that it runs on.
type installer struct {
	*Bundle
	record *record
	steps  []string
}

// Install gives this host a bundle's files, and runs the services that the bundle has and no others of an
// earlier bundle. It restarts a service only if a change needs that. It returns the steps that it took, also
// with an error. After a failure, running it again does what was left.
func (b *Bundle) Install(ctx context.Context) (steps []string, err error) {
	if err := b.checkHost(ctx); err != nil {
		return nil, fmt.Errorf("%w; nothing was changed", err)
	}
	i := &installer{Bundle: b}
	i.record, err = readRecord()
	if err != nil {
		return nil, err
	}
	for _, step := range []func(context.Context) error{i.removeUnused, i.writeFiles, i.forward, i.startServices} {
		if err := step(ctx); err != nil {
			return i.steps, err
		}
	}
	return i.steps, nil
}

// Name returns the name of the bundle's host.
func (b *Bundle) Name() string { return b.manifest.Name }

func (b *Bundle) has(name string) bool {
	_, ok := b.files[name]
	return ok
}

func (i *installer) did(format string, args ...any) {
	i.steps = append(i.steps, fmt.Sprintf(format, args...))
}

// removeUnused stops the services, and deletes the files, that only an earlier bundle had.
func (i *installer) removeUnused(ctx context.Context) error {
	for _, s := range slices.Backward(services) {
		if i.record.Digests[s.mainFile] == "" || i.has(s.mainFile) {
			continue
		}
		if err := stopService(ctx, s.name); err != nil {
			return err
		}
		i.did("stopped %s", s.name)
	}
	for name := range i.record.Digests {
		to, known := destinationOf(name)
		if i.has(name) || !known {
			continue
		}
		if err := os.Remove(to.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		delete(i.record.Digests, name)
		i.record.require(to)
		i.did("removed %s", to.path)
	}
	return i.record.save()
}

func (i *installer) writeFiles(context.Context) error {
	for _, name := range i.files.names() {
		to, _ := destinationOf(name)
		content := i.files[name]
		current, err := os.ReadFile(to.path)
		exists := err == nil
		if !exists && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		changed := !exists || !bytes.Equal(current, content)
		if exists && changed && digest(current) != i.record.Digests[name] {
			backup := destination{path: to.path + backupSuffix, owner: "root", mode: 0o400}
			if err := backup.write(current); err != nil {
				return err
			}
			i.did("kept %s, which no bundle wrote, as %s", to.path, backup.path)
		}
		// The record comes first, so that no failure can leave a service unaware of a change.
		i.record.Digests[name] = digest(content)
		if changed {
			i.record.require(to)
		}
		if err := i.record.save(); err != nil {
			return err
		}
		if changed {
			err = to.write(content)
			i.did("wrote %s", to.path)
		} else {
			err = to.setOwnerAndMode(to.path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// command runs a program. Its error holds what the program printed.
func command(ctx context.Context, name string, args ...string) error {
	output, err := exec.CommandContext(ctx, name, args...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s %s: %w: %s", name, strings.Join(args, " "), err, bytes.TrimSpace(output))
	}
	return nil
}
