// Package p4rt carries the pipeline's tables over P4Runtime: a server that puts
// any steer.Target behind the protocol, and a client that drives that server and
// BMv2 alike.
//
// Start with server.go or client.go. encode.go and decode.go convert the entries.
package p4rt

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	config "github.com/p4lang/p4runtime/go/p4/config/v1"
	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"huecache/internal/dataplane/steer"
	"huecache/p4"
)

const (
	// DefaultDeviceID is not 0, which the specification reserves.
	DefaultDeviceID = 1
	// DefaultPort is IANA's for P4Runtime.
	DefaultPort = 9559
)

// cookie names the tables and actions of the P4Info, not the program behind them.
// A controller empties a switch with another cookie, so every release that has
// these tables has this one.
const cookie = 0x0a45e090eb7318d4

// compiled is the program as BMv2 gets it. Callers must not change it.
var compiled = sync.OnceValue(func() *pb.ForwardingPipelineConfig {
	info := new(config.P4Info)
	if err := prototext.Unmarshal(p4.Info(), info); err != nil {
		panic(err)
	}
	return &pb.ForwardingPipelineConfig{
		P4Info: info, P4DeviceConfig: p4.BMv2(),
		Cookie: &pb.ForwardingPipelineConfig_Cookie{Cookie: cookie},
	}
})

// pipeline is the program as every release knows it, and as an XDP switch describes it.
var pipeline = sync.OnceValue(func() *pb.ForwardingPipelineConfig {
	full := compiled()
	return &pb.ForwardingPipelineConfig{
		P4Info: withoutTaggedRoutes(full.P4Info), P4DeviceConfig: full.P4DeviceConfig, Cookie: full.Cookie,
	}
})

// withoutTaggedRoutes leaves out the one action that earlier releases lack. Only BMv2
// has routes, so it makes no difference to an XDP switch.
func withoutTaggedRoutes(info *config.P4Info) *config.P4Info {
	if info == nil {
		return nil
	}
	info = proto.CloneOf(info)
	info.Actions = slices.DeleteFunc(info.Actions, func(a *config.Action) bool {
		return a.GetPreamble().GetId() == actionForwardTagged
	})
	for _, t := range info.Tables {
		t.ActionRefs = slices.DeleteFunc(t.ActionRefs, func(a *config.ActionRef) bool {
			return a.GetId() == actionForwardTagged
		})
	}
	return info
}

// BMv2Size is how many entries a table of the P4 program holds.
func BMv2Size(table steer.Table) int { return sizesOf(pipeline().P4Info)[table] }

// sizesOf needs a P4Info of this pipeline.
func sizesOf(info *config.P4Info) (sizes [steer.NumTables]int) {
	for _, t := range info.Tables {
		table, _ := tableOf(t.Preamble.Id)
		sizes[table] = int(t.Size)
	}
	// A P4Info's size does not count the default entry, which is all that site has.
	sizes[steer.SiteTable] = 1
	return sizes
}

// ElectionID ranks controllers. The highest may write.
type ElectionID struct{ High, Low uint64 }

func electionOf(id *pb.Uint128) ElectionID { return ElectionID{id.GetHigh(), id.GetLow()} }

func (e ElectionID) proto() *pb.Uint128 { return &pb.Uint128{High: e.High, Low: e.Low} }

// Compare orders election IDs as 128-bit numbers.
func (e ElectionID) Compare(other ElectionID) int {
	return cmp.Or(cmp.Compare(e.High, other.High), cmp.Compare(e.Low, other.Low))
}

func (e ElectionID) String() string { return fmt.Sprintf("%d:%d", e.High, e.Low) }
