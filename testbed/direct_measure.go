//go:build linux

package testbed

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"huecache/internal/measure/rig"
)

const (
	// measureRounds alternate the two paths, so that both meet the same machine.
	measureRounds = 3
	// smallFetches are made for each large one.
	smallFetches = 8
)

// measure compares remote hits over HTTPS by both paths. Through the proxy, curl
// takes the same name to its own node's address, as an IPv4 client does.
// Config.Requests lengthens the measurement.
func (d *directRun) measure(ctx context.Context) error {
	small := rig.NewObject("small", 16_000)
	large := rig.NewObject("large", 16_000_000)
	if d.Backend != "xdp" {
		large.Size /= 100
	}
	if err := d.place(ctx, map[rig.Object][]*node{small: {d.from}, large: {d.from}}); err != nil {
		return err
	}
	for _, o := range []rig.Object{small, large} {
		d.tally.add(d.home.get(ctx, o))
	}
	largeFetches := max(1, d.Requests/(2*measureRounds*(smallFetches+1)))
	paths := map[string][]string{"direct": nil, "proxy": {"--connect-to", fmt.Sprintf("::[%s]:443", d.home.cacheAddr)}}
	waits, user, kernel := map[string][]float64{}, map[string]time.Duration{}, map[string]time.Duration{}
	for range measureRounds {
		for name, path := range paths {
			seconds, err := d.timeFetches(ctx, small, smallFetches*largeFetches, path)
			if err != nil {
				return err
			}
			userBefore, kernelBefore := ownCPU()
			if _, err := d.timeFetches(ctx, large, largeFetches, path); err != nil {
				return err
			}
			userAfter, kernelAfter := ownCPU()
			waits[name] = append(waits[name], seconds...)
			user[name] += userAfter - userBefore
			kernel[name] += kernelAfter - kernelBefore
		}
	}
	for name := range paths {
		d.figures["first_byte_ms_"+name] = 1000 * median(waits[name])
		gigabytes := float64(measureRounds*int64(largeFetches)*large.Size) / 1e9
		d.figures["cpu_seconds_per_gb_"+name] = (user[name] + kernel[name]).Seconds() / gigabytes
		d.figures["user_cpu_seconds_per_gb_"+name] = user[name].Seconds() / gigabytes
	}
	return nil
}

// timeFetches makes a new connection for each fetch. It returns the seconds from
// the end of the name's look-up to the first byte.
func (d *directRun) timeFetches(ctx context.Context, o rig.Object, count int, options []string) (
	seconds []float64, _ error,
) {
	located, _ := d.home.cache.Locate(urlOf(o))
	out, err := d.viewer.curl(ctx, append(slices.Clone(options),
		"-6", "--http1.1", "--header", "Connection: close", "--output", os.DevNull, "--write-out",
		`%{size_download} %{time_namelookup} %{time_starttransfer}\n`,
		fmt.Sprintf("https://%s%s#[1-%d]", directZone.Name(located, originURL), o.Path, count))...)
	if err != nil {
		return nil, err
	}
	for line := range strings.Lines(string(out)) {
		var size int64
		var resolved, firstByte float64
		if _, err := fmt.Sscan(line, &size, &resolved, &firstByte); err != nil || size != o.Size {
			return nil, fmt.Errorf("curl reports %q for an object of %d bytes", line, o.Size)
		}
		d.tally.add(nil)
		seconds = append(seconds, firstByte-resolved)
	}
	return seconds, nil
}

// ownCPU is the time that this process has computed: the caches', and not curl's.
// The kernel's part includes forwarding their packets over every veth on the way.
func ownCPU() (user, kernel time.Duration) {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it fails only for bad arguments
	return time.Duration(usage.Utime.Nano()), time.Duration(usage.Stime.Nano())
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
