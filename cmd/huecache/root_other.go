//go:build !linux

package main

import (
	"context"

	"github.com/spf13/cobra"

	"huecache/internal/measure/reproduce"
)

// These commands need Linux.

func demoCommand(*env) *cobra.Command    { return nil }
func doctorCommand(*env) *cobra.Command  { return nil }
func switchCommand(*env) *cobra.Command  { return nil }
func benchCommand(*env) *cobra.Command   { return nil }
func captureCommand(*env) *cobra.Command { return nil }
func installCommand(*env) *cobra.Command { return nil }
func routesCommand(*env) *cobra.Command  { return nil }

var testbedLatency func(context.Context, []int64) ([]reproduce.Latency, error)
