package object

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/store"
	"huecache/internal/policy/evict"
)

func TestVariantsAreFoundUntilTheirKeyIsPurged(t *testing.T) {
	s, err := store.Open(store.Config{
		Dirs: []string{t.TempDir()}, Memory: 1 << 20, Evict: evict.Config{Capacity: 1 << 24},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	x := NewIndex(s, Config{Now: time.Now})
	asking := func(flavour string) func() http.Header {
		return func() http.Header { return http.Header{"Flavour": {flavour}} }
	}
	h := Head{
		Key: "http://o.test/a", Variant: semantics.Variant([]string{"Flavour"}, asking("mint")()), Status: 200,
		Header: http.Header{"Vary": {"Flavour"}}, Size: 4, Sent: time.Now(), Body: NewBodyID(),
	}
	x.Save(h, address.Name{}, []byte("mint"))
	o, _ := x.Lookup(h.Key, "", asking("mint"))
	if o == nil {
		t.Fatal("the saved variant is not found")
	}
	var body strings.Builder
	if _, err := x.Send(o, semantics.Span{From: 1, To: 4}, func(r *store.Record, from, to int64) (int64, error) {
		return r.Copy(&body, from, to)
	}); err != nil || body.String() != "int" {
		t.Errorf("read %q, %v", body.String(), err)
	}
	if o, variant := x.Lookup(h.Key, "", asking("plum")); o != nil || variant == "" {
		t.Errorf("another variant, %q, finds %v", variant, o)
	}
	ban := x.Ban("http://o.test/")
	<-ban.lifted
	if found, complete := ban.Count(); found != 1 || !complete {
		t.Errorf("purged %d, %t", found, complete)
	}
	if x.Save(h, address.Name{}, []byte("mint")) != nil {
		t.Error("a response from before the purge was stored after it")
	}
	if o, _ := x.Lookup(h.Key, "", asking("mint")); o != nil {
		t.Error("a purged object is found")
	}
}
