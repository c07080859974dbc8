package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"
)

// outputs are the files that a long command writes at its end. An empty path is
// none, and "-" is standard output.
type outputs []struct {
	path   string
	render func(io.Writer) error
}

func (o outputs) useStdout() bool {
	for _, file := range o {
		if file.path == "-" {
			return true
		}
	}
	return false
}

// check finds, before the work, the paths that cannot or must not be written.
func (o outputs) check(e *env, inputs []string) error {
	taken := map[string]bool{"-": e.json}
	for _, file := range o {
		if file.path == "" {
			continue
		}
		if taken[filepath.Clean(file.path)] {
			return fmt.Errorf("two outputs go to %q; give each its own file", file.path)
		}
		taken[filepath.Clean(file.path)] = true
		if file.path == "-" {
			continue
		}
		if dir, err := os.Stat(filepath.Dir(file.path)); err != nil || !dir.IsDir() {
			return fmt.Errorf("%s: there is no directory %s; make it first", file.path, filepath.Dir(file.path))
		}
		existing, err := os.Stat(file.path)
		if err == nil && existing.IsDir() {
			return fmt.Errorf("%s is a directory; name a file", file.path)
		}
		for _, input := range inputs {
			if read, inputErr := os.Stat(input); err == nil && inputErr == nil && os.SameFile(existing, read) {
				return fmt.Errorf("%s is also an input; write to another file", file.path)
			}
		}
	}
	return nil
}

func (o outputs) write(e *env) (failed error) {
	for _, file := range o {
		if file.path == "" {
			continue
		}
		var data bytes.Buffer
		err := file.render(&data)
		if err == nil && file.path == "-" {
			_, err = data.WriteTo(e.stdout)
		} else if err == nil {
			err = os.WriteFile(file.path, data.Bytes(), 0o644)
		}
		failed = errors.Join(failed, err)
	}
	return failed
}

// commandLine spells the flags that were given, for people to read.
func commandLine(cmd *cobra.Command) string {
	words := []string{cmd.CommandPath()}
	cmd.Flags().Visit(func(f *pflag.Flag) {
		values := []string{f.Value.String()}
		if list, ok := f.Value.(pflag.SliceValue); ok {
			values = list.GetSlice()
		}
		for _, value := range values {
			words = append(words, "--"+f.Name+"="+value)
		}
	})
	return strings.Join(words, " ")
}

// meter shows the progress of work that lasts. It runs on a clock of its own, so
// that it also moves while a solver thinks.
type meter struct {
	mu    sync.Mutex
	share float64
	stop  chan struct{}
	done  sync.WaitGroup
}

func newMeter(w io.Writer, verb string) *meter {
	m := &meter{stop: make(chan struct{})}
	every, before, after := 5*time.Second, "", "\n"
	if f, ok := w.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		every, before, after = time.Second, "\r\x1b[K", ""
	}
	m.done.Go(func() {
		start := time.Now()
		ticker := time.NewTicker(every)
		defer ticker.Stop()
		for {
			select {
			case <-m.stop:
				fmt.Fprint(w, before)
				return
			case <-ticker.C:
				m.mu.Lock()
				share := m.share
				m.mu.Unlock()
				fmt.Fprintf(w, "%s%s: %.0f%% after %v%s",
					before, verb, 100*share, time.Since(start).Round(time.Second), after)
			}
		}
	})
	return m
}

func (m *meter) set(share float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.share = max(m.share, share)
}

func (m *meter) close() {
	close(m.stop)
	m.done.Wait()
}
