package main

import (
	"context"
	"net"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"huecache/internal/address"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/p4rt/p4rttest"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

func TestSwitchConformance(t *testing.T) {
	p4rttest.Conformance(t, func(t *testing.T) p4rttest.Device {
		l := labtest.New(t)
		host, sender := labtest.Must(l.Host("switch")), labtest.Must(l.Host("sender"))
		port := labtest.Must(l.Connect(sender, "eth0", host, "eth0", 0))
		socket := labtest.PacketSocket(t, port)
		pins := filepath.Join(labtest.Must(l.BPFFS()), "pins")
		config := p4rt.Config{Address: "127.0.0.1:9559",
			Dialer: func(ctx context.Context, addr string) (net.Conn, error) {
				return host.DialContext(ctx, "tcp", addr)
			}}
		var cmd *exec.Cmd
		start := func() {
			cmd = exec.Command("huecache", "switch", "--interface", "eth0", "--pin-dir", pins, "--content-entries",
				"65536", "--flows", "1024")
			succeed(t, host.Start(cmd))
			testenv.EventuallyNil(t, func() error {
				client, err := p4rt.Dial(t.Context(), config)
				if err == nil {
					client.Close()
				}
				return err
			})
		}
		kill := func() {
			succeed(t, cmd.Process.Kill())
			_ = cmd.Wait()
		}
		start()
		t.Cleanup(kill)
		return p4rttest.Device{
			Config: config, Counts: true,
			Miss: func(c address.Content) {
				frame := p4rttest.Frame(c)
				copy(frame, port.Peer.MAC)
				labtest.Must(unix.Write(socket, frame))
			},
			Restart: func() { kill(); start() },
		}
	})
}
