package policy

import (
	"slices"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

func TestDemandIsBoundedAndKeepsThePopular(t *testing.T) {
	full := 0
	d := DemandTable{Full: func() { full++ }}
	for i := range 300000 {
		d.Add(Content{Name: address.Name{Hash: address.Hash(i * min(i%100, 1))}, Size: 1}, 0)
	}
	rows := d.Drain()
	if len(rows)*demandEntry > demandBytes || rows[0].Requests != 3000 || full == 0 {
		t.Errorf("%d rows, %d requests for the popular content, and %d times full", len(rows), rows[0].Requests, full)
	}
}

func TestPlacedContentIsAdmittedAtOnceAndOtherContentByCount(t *testing.T) {
	p := New(Config{Placed: func(n address.Name) bool { return n.Hash == 1 }, Threshold: 2, Now: time.Now})
	placed, other := Content{Name: address.Name{Hash: 1}, Key: "a"}, Content{Name: address.Name{Hash: 2}, Key: "b"}
	got := []bool{p.Admit(placed), p.Admit(other), p.Admit(other)}
	if want := []bool{true, false, true}; !slices.Equal(got, want) {
		t.Errorf("admitted %v, want %v", got, want)
	}
}

func TestOnlyClientsAreDemand(t *testing.T) {
	p, c := New(Config{}), Content{Name: address.Name{Key: "k", Hash: 1}, URL: "k", Key: "k", Size: 7}
	p.Used(Use{Content: c})
	p.Used(Use{Content: c, ByPeer: true})
	want := []nodeinfo.Demand{{Key: "k", URL: "k", Hash: 1, Size: 7, Requests: 1}}
	if got := p.Demand.Drain(); !slices.Equal(got, want) {
		t.Errorf("demand = %v, want %v", got, want)
	}
}
