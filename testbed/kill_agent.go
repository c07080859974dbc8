//go:build linux

package testbed

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/control/status"
	"huecache/internal/poll"
)

func killAgents(ctx context.Context, c *Config) (*Result, error) {
	d, err := startFaultRun(ctx, c, setup{})
	if err != nil {
		return nil, err
	}
	defer d.close()
	victims := slices.DeleteFunc(slices.Clone(d.nodes), func(at *node) bool { return at.xdp == nil })
	if len(victims) == 0 {
		return nil, errors.New("BMv2 has no agent apart from the switch itself; run this scenario with --backend xdp")
	}
	crossing, err := d.begin(d.holders[0])
	if err == nil {
		err = d.serve(100)
	}
	if err != nil {
		return nil, err
	}
	stopProbes, err := d.probe(d.askers[0], d.holders[0])
	if err != nil {
		return nil, err
	}
	writes := d.controller.Status().Control.Writes

	c.Progress("without the agents", 0, 1)
	for _, at := range victims {
		at.xdp.stop()
	}
	if err := errors.Join(d.serve(200), await(d.ctx, "the controller notices", func() bool {
		nodes := d.controller.Status().Nodes
		return !slices.ContainsFunc(victims, func(at *node) bool { return nodes[at.index].Switch == status.Current })
	})); err != nil {
		return nil, err
	}
	for i, at := range victims {
		c.Progress("restarting the agents", i, len(victims))
		if err := at.xdp.start(); err != nil {
			return nil, err
		}
	}
	if err := errors.Join(d.settle(ctx), d.serve(100)); err != nil {
		return nil, err
	}
	sent, lost := stopProbes()
	return d.finish(map[string]float64{
		"agents": float64(len(victims)), "downloads_throughout": float64(crossing()), "probes": float64(sent),
		"probes_lost": float64(lost),
		// The controller has read every table again, and would put a lost entry back.
		"entries_rewritten": float64(d.controller.Status().Control.Writes - writes),
	})
}

// probe sends datagrams to the film's address, since TCP would hide a loss.
func (d *faultRun) probe(from, to *node) (stop func() (sent, lost int64), err error) {
	const port = 9000
	var in, out *net.UDPConn
	if err := to.cacheHost.Do(func() (err error) {
		in, err = net.ListenUDP("udp6", &net.UDPAddr{Port: port})
		return err
	}); err != nil {
		return nil, err
	}
	d.lab.Defer(func() { in.Close() })
	dst := netip.AddrPortFrom(site.Addr(address.Content{Hash: address.HashKey(urlOf(film))}), port)
	if err := from.cacheHost.Do(func() (err error) {
		out, err = net.DialUDP("udp6", nil, net.UDPAddrFromAddrPort(dst))
		return err
	}); err != nil {
		return nil, err
	}
	var sent, received atomic.Int64
	go func() {
		for buffer := make([]byte, 1); ; received.Add(1) {
			if _, err := in.Read(buffer); err != nil {
				return
			}
		}
	}()
	stopSending := d.background("probes", func(ctx context.Context) error {
		defer out.Close()
		for pause(ctx, time.Millisecond) == nil {
			if _, err := out.Write([]byte{0}); err != nil {
				return err
			}
			sent.Add(1)
		}
		return nil
	})
	return func() (int64, int64) {
		stopSending()
		// What has not arrived by then is lost.
		_ = poll.Until(d.ctx, 3*time.Second, poll.Condition("every probe has arrived", func() bool {
			return received.Load() >= sent.Load()
		}))
		return sent.Load(), sent.Load() - received.Load()
	}, in.SetReadBuffer(4 << 20)
}
