package peers

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"huecache/internal/address"
	"huecache/internal/protocol/purgelog"
)

const (
	// LogField marks a PURGE whose body is a purgelog.Message, and holds that body's SHA-256.
	LogField = FieldPrefix + "Log"
	// maxMessage leaves room for the growth of keys in JSON, and for the vector.
	maxMessage = 4 * purgelog.MessageBytes
	// olderMemory is how far back a node that has restarted repeats its purges to an older release.
	olderMemory = 24 * time.Hour
)

// nativeCall reaches a peer that keeps a log.
func (p *Purger) nativeCall(w *Network, node address.Node) Call {
	return func(ctx context.Context, m purgelog.Message) (reply purgelog.Message, _ error) {
		body, err := json.Marshal(m)
		if err != nil {
			return reply, err
		}
		digest := fmt.Sprintf("%x", sha256.Sum256(body))
		r := w.NewRequest(PurgeMethod, node, LogField+" "+digest)
		r.Header.Set(LogField, digest)
		r.Header["Idempotency-Key"] = nil // so an idle connection will do; see package upstream
		r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
		return reply, p.send(ctx, r, node, &reply)
	}
}

// ReadCall returns a peer's call, if it is from a member of the network.
func (w *Network) ReadCall(r *http.Request) (from address.Node, m purgelog.Message, _ error) {
	digest := r.Header.Get(LogField)
	from, err := w.Sender(r, LogField+" "+digest)
	if err != nil {
		return from, m, err
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, maxMessage))
	if err != nil || fmt.Sprintf("%x", sha256.Sum256(body)) != digest {
		return from, m, errors.New("the body is not the one that was signed")
	}
	return from, m, json.Unmarshal(body, &m)
}

// olderCall sends a peer of an older release the purges that this node has taken, one by one.
func (p *Purger) olderCall(peer *replica) Call {
	w, node, sent := p.network, peer.node, purgelog.Vector{}
	if peer.has != nil {
		sent = peer.has
	}
	applied := peer.applied
	return func(ctx context.Context, m purgelog.Message) (purgelog.Message, error) {
		reply := purgelog.Message{Have: m.Have, Found: map[uint64]int{}}
		for _, run := range p.log.Since(sent, math.MaxInt) {
			own := run.Author == p.author
			for _, e := range run.Entries {
				if own && e.Number <= applied || e.Node != w.Node || e.Batch != nil ||
					!own && (e.Unsafe || time.Since(time.Unix(e.Time, 0)) > olderMemory) {
					continue
				}
				named := purgeName(string(e.Key), e.Prefix)
				r := &http.Request{
					Method: PurgeMethod, URL: &url.URL{Scheme: "http", Host: w.HostAddress(node), Path: "/"},
					Header: http.Header{
						PurgeField: {named}, SignatureField: {Signature(w.PeerKey, named, time.Now().Unix())},
					},
				}
				var result PurgeResult
				if err := p.send(ctx, r, node, &result); err != nil {
					return reply, err
				} else if own {
					reply.Found[e.Number] = result.Purged
				}
			}
			reply.Have[run.Author] = run.Through
		}
		return reply, nil
	}
}

// send takes an answer only from the node itself: the switches give its address to another while it is not up.
func (p *Purger) send(ctx context.Context, r *http.Request, node address.Node, result any) error {
	if r.URL.Host == "" {
		return ErrNoAddress
	}
	response, err := p.Transport.RoundTrip(r.WithContext(ctx))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	switch {
	case response.Header.Get(NodeField) != strconv.Itoa(int(node)):
		return errors.New("another node answers at its address")
	case response.StatusCode == http.StatusNotFound: // it has no such origin, and so no copy
		return nil
	case response.StatusCode != http.StatusOK:
		return errors.New(response.Status)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxMessage))
	if err != nil {
		return err
	}
	return json.Unmarshal(body, result)
}
