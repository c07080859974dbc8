//go:build linux

package main

import (
	"fmt"
	"io"
	"time"

	"github.com/schollz/progressbar/v3"
)

// steps shows the progress of a run of several steps: as a bar on a terminal,
// and elsewhere as a line for each step and every few seconds within it.
type steps struct {
	out  io.Writer
	step string
	bar  *progressbar.ProgressBar
	last time.Time
}

func (s *steps) report(step string, done, total int) {
	if isTerminal(s.out) {
		s.drawBar(step, done, total)
	} else {
		s.printLine(step, done, total)
	}
}

func (s *steps) printLine(step string, done, total int) {
	switch {
	case step != s.step:
		fmt.Fprintln(s.out, step)
	case time.Since(s.last) >= 5*time.Second:
		fmt.Fprintf(s.out, "%s: %d of %d\n", step, done, total)
	default:
		return
	}
	s.step = step
	s.last = time.Now()
}

func (s *steps) drawBar(step string, done, total int) {
	if step != s.step {
		s.finish()
		s.step = step
		s.bar = progressbar.NewOptions(total, progressbar.OptionSetWriter(s.out),
			progressbar.OptionSetDescription(step),
			progressbar.OptionShowCount(), progressbar.OptionSetRenderBlankState(true),
			progressbar.OptionThrottle(100*time.Millisecond))
	}
	_ = s.bar.Set(done)
}

func (s *steps) finish() {
	if s.bar != nil {
		_ = s.bar.Clear()
	}
	s.step, s.bar = "", nil
}
