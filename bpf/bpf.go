//go:build linux

// Package bpf holds the compiled XDP programs, whose source is in src. They are
// committed, so that building huecache needs no C compiler. The layout of their
// maps may change between releases; package loader is the stable way to run them.
//
// Start with src/steer.c, which lists the source files in the order for reading.
package bpf

import "github.com/cilium/ebpf"

//go:generate -command bpf2go go tool bpf2go -cc clang-19 -strip llvm-strip-19 -target bpfel -tags linux -no-global-types -cflags "-mcpu=v3 -Wall -Wextra -Wno-unused-parameter -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu"
//go:generate bpf2go steer src/steer.c
//go:generate bpf2go tapped src/tapped.c
//go:generate bpf2go baseline src/baseline.c
//go:generate bpf2go driver src/driver.c

// Steer returns the switch's pipeline.
func Steer() (*ebpf.CollectionSpec, error) { return loadSteer() }

// Tapped returns the pipeline with a copy of each frame for captures.
func Tapped() (*ebpf.CollectionSpec, error) { return loadTapped() }

// Baseline returns the pipeline with its content table in a kernel hash map.
func Baseline() (*ebpf.CollectionSpec, error) { return loadBaseline() }

// Driver returns the benchmarks' packet generators.
func Driver() (*ebpf.CollectionSpec, error) { return loadDriver() }
