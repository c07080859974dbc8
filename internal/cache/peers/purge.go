package peers

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"huecache/internal/address"
)

const (
	// PurgeMethod is the HTTP method of a purge.
	PurgeMethod = "PURGE"
	// signatureLife allows for the nodes' clocks, and bounds a replay.
	signatureLife = 5 * time.Minute
)

// PurgeResult is the body of the answer to a purge.
type PurgeResult struct {
	Purged int `json:"purged"` // objects, summed over the nodes
	Nodes  int `json:"nodes"`  // that have confirmed
	// Sweeping says that Purged is not the whole count: more objects may be hidden, and are being removed.
	Sweeping bool `json:"sweeping,omitempty"`
	// Pending lists the nodes that have not. All but stock caches catch up by themselves.
	Pending []address.Node `json:"pending,omitempty"`
}

// RequestPurge makes the node with a client listener at nodeURL purge its whole network.
func RequestPurge(ctx context.Context, nodeURL, token, url string, prefix bool) (result PurgeResult, _ error) {
	r, err := http.NewRequestWithContext(ctx, PurgeMethod, nodeURL, nil)
	if err != nil {
		return result, err
	}
	r.Header = http.Header{"Authorization": {"Bearer " + token}, PurgeField: {purgeName(url, prefix)}}
	// No proxy and no redirect gets to see the token.
	response, err := new(http.Transport).RoundTrip(r)
	if err != nil {
		return result, fmt.Errorf("%w; check --cache", err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(response.Body, 1<<16)) // a cut body fails below
	if response.StatusCode/100 != 2 || json.Unmarshal(body, &result) != nil || result.Nodes == 0 {
		return result, fmt.Errorf("%s answered %d: %.200q", nodeURL, response.StatusCode, bytes.TrimSpace(body))
	}
	return result, nil
}

// Signature returns the SignatureField of a purge that a node passes on at a Unix time.
func Signature(key []byte, named string, at int64) string {
	mac := hmac.New(sha256.New, key)
	fmt.Fprintf(mac, "%s %d %s", PurgeMethod, at, named)
	return fmt.Sprintf("%d %x", at, mac.Sum(nil))
}

// Signed reports whether a node of this network has lately signed a purge.
func (w *Network) Signed(named, offered string) bool {
	stamp, _, _ := strings.Cut(offered, " ")
	at, _ := strconv.ParseInt(stamp, 10, 64)
	return len(w.PeerKey) > 0 && time.Since(time.Unix(at, 0)).Abs() < signatureLife &&
		hmac.Equal([]byte(offered), []byte(Signature(w.PeerKey, named, at)))
}

// purgeName spells a purge for PurgeField. A URL's own final star is escaped by a
// fragment, which is no part of a key.
func purgeName(key string, prefix bool) string {
	if prefix {
		return key + "*"
	}
	return key + "#"
}
