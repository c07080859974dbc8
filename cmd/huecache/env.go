package main

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"text/tabwriter"

	"golang.org/x/term"
)

// env is what a command knows of the process, so that tests can run it in
// their own.
type env struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	json           bool
}

// print writes a command's result: as JSON under --json, or else through
// table, whose tab-separated cells are aligned.
func (e *env) print(result any, table func(w io.Writer)) error {
	if e.json {
		enc := json.NewEncoder(e.stdout)
		enc.SetIndent("", "  ")
		enc.SetEscapeHTML(false)
		return enc.Encode(result)
	}
	w := tabwriter.NewWriter(e.stdout, 0, 0, 2, ' ', 0)
	table(w)
	return w.Flush()
}

func (e *env) warn(message string) { fmt.Fprintln(e.stderr, "warning:", message) }

func (e *env) warnAll(messages []string) {
	for _, message := range messages {
		e.warn(indented(message))
	}
}

// isTerminal reports whether a person watches what is written.
func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// logger returns a daemon's structured log.
func (e *env) logger() *slog.Logger {
	if e.json {
		return slog.New(slog.NewJSONHandler(e.stderr, nil))
	}
	return slog.New(slog.NewTextHandler(e.stderr, nil))
}
