//go:build linux

package testbed

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"huecache/internal/measure/lab"
)

const requestTimeout = 2 * time.Minute

var errCorrupt = errors.New("wrong body")

// tally counts what the clients saw. It is safe for concurrent use.
type tally struct {
	mu                        sync.Mutex
	requests, failed, corrupt int
	first                     error
}

// add counts the outcome of one request.
func (t *tally) add(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.requests++
	if errors.Is(err, errCorrupt) {
		t.corrupt++
	} else if err != nil {
		t.failed++
	}
	if t.first == nil {
		t.first = err
	}
}

func newClient(host *lab.Host) *http.Client {
	return &http.Client{
		Timeout: requestTimeout, Transport: &http.Transport{
			DialContext: host.DialContext, MaxIdleConnsPerHost: 64, DisableCompression: true,
		},
	}
}

// get fetches an object as a client of a node's cache, and checks its body. If
// pace is not nil, it is called after each read with the bytes so far.
func (at *node) get(ctx context.Context, o object, pace func(done int64)) error {
	if _, err := o.fetch(ctx, at.client, fmt.Sprintf("[::1]:%d", clientPort), "", pace); err != nil {
		return fmt.Errorf("at %s: %w", at.name, err)
	}
	return nil
}

// fetch gets an object from a server, under a host name unless that is empty, and returns its fields.
func (o object) fetch(
	ctx context.Context, client *http.Client, server, host string, pace func(done int64),
) (http.Header, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+server+o.path(), nil)
	if err != nil {
		return nil, err
	}
	request.Host = host
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	err = o.check(response.Body, pace)
	if response.StatusCode != http.StatusOK {
		err = errors.New(response.Status)
	}
	if err != nil {
		return nil, fmt.Errorf("GET %s: %w", o.path(), err)
	}
	return response.Header, nil
}

var buffers = sync.Pool{New: func() any { return new([2][32 << 10]byte) }}

// check reads a body to its end. One that differs or ends cleanly at another
// length is corrupt; one that breaks off has merely failed.
func (o object) check(body io.Reader, pace func(done int64)) error {
	pair := buffers.Get().(*[2][32 << 10]byte)
	defer buffers.Put(pair)
	for done := int64(0); ; {
		n, err := body.Read(pair[0][:])
		_, _ = o.ReadAt(pair[1][:n], done)
		if !bytes.Equal(pair[0][:n], pair[1][:n]) {
			return fmt.Errorf("%w after byte %d", errCorrupt, done)
		}
		done += int64(n)
		switch {
		case err == io.EOF && done == o.size:
			return nil
		case err == io.EOF || done > o.size:
			return fmt.Errorf("%w of %d bytes", errCorrupt, done)
		case err != nil:
			return err
		case pace != nil:
			pace(done)
		}
	}
}
