// Package p4 holds the pipeline as a P4_16 program for v1model, compiled for
// BMv2. Its P4Info describes the XDP switch as well.
//
// Start with huecache.p4, which puts the controls of the folder include together.
package p4

import _ "embed" // for the compiled files

//go:generate go run ../internal/dataplane/p4rt/gen

var (
	//go:embed compiled/huecache.p4info.txtpb
	info string
	//go:embed compiled/huecache.json
	bmv2 string
	//go:embed mininet/huecache_mininet.py
	mininet string
)

// Info returns the P4Info in protobuf's text format.
func Info() []byte { return []byte(info) }

// BMv2 returns the program in the JSON form that simple_switch_grpc loads.
func BMv2() []byte { return []byte(bmv2) }

// Mininet returns the Python module huecache_mininet, whose classes run BMv2 in
// Mininet.
func Mininet() []byte { return []byte(mininet) }
