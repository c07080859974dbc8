//go:build linux

// Package labtest gives a test a lab that ends with it, and ways to run scripts and to send
// raw frames there. Start with New in labtest.go.
package labtest

import (
	"testing"

	"huecache/internal/lab"
	"huecache/internal/testenv"
)

// New returns a lab that ends with the test.
func New(t testing.TB) *lab.Lab {
	t.Helper()
	testenv.Root(t)
	l := Must(lab.New())
	t.Cleanup(l.Close)
	return l
}

// Must returns v, and panics where a step of the set-up fails.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
