//go:build linux

package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"huecache/internal/address"
	"huecache/internal/lab"
)

func addrOf(key int) netip.Addr { return site.Addr(address.Content{Hash: hashOf(key)}) }

// addHostRoutes gives the kernel a /128 for each content, many to a system call.
func addHostRoutes(ctx context.Context, out *lab.Port, entries int) error {
	return out.Host.Do(func() error {
		socket, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer unix.Close(socket)
		var batch []byte
		for key := 0; key < entries && ctx.Err() == nil; key++ {
			request, route := nl.NewNetlinkRequest(unix.RTM_NEWROUTE, unix.NLM_F_CREATE), nl.NewRtMsg()
			route.Family, route.Dst_len = unix.AF_INET6, 128
			request.AddData(route)
			request.AddData(nl.NewRtAttr(unix.RTA_DST, addrOf(key).AsSlice()))
			request.AddData(nl.NewRtAttr(unix.RTA_GATEWAY, out.Peer.LinkLocal.AsSlice()))
			request.AddData(nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(out.Index()))))
			batch = append(batch, request.Serialize()...)
			if len(batch) < 1<<16 && key < entries-1 {
				continue
			}
			if _, err := unix.Write(socket, batch); err != nil {
				return err
			}
			// The kernel has handled the batch by now, and answers only errors.
			if n, _, _ := unix.Recvfrom(socket, batch, unix.MSG_DONTWAIT); n >= unix.NLMSG_HDRLEN+4 {
				return fmt.Errorf("add routes: %w",
					unix.Errno(-int32(binary.NativeEndian.Uint32(batch[unix.NLMSG_HDRLEN:]))))
			}
			batch = batch[:0]
		}
		return ctx.Err()
	})
}

// addNftablesMap forwards from the ingress hook, which skips the routing table.
func addNftablesMap(ctx context.Context, w *wire, entries int) error {
	var rules bytes.Buffer
	fmt.Fprintf(&rules,
		"add table netdev bench\nadd map netdev bench content { type ipv6_addr : ipv6_addr; size %d; }\n", entries)
	fmt.Fprintf(&rules, "add chain netdev bench steer { type filter hook ingress device %q priority 0; }\n",
		w.in.Peer.Name)
	fmt.Fprintf(&rules, "add rule netdev bench steer fwd ip6 to ip6 daddr map @content device %q\n", w.out.Name)
	for key := 0; key < entries; rules.Reset() {
		rules.WriteString("add element netdev bench content {\n")
		for end := min(key+1<<17, entries); key < end; key++ {
			fmt.Fprintf(&rules, "%s : %s,\n", addrOf(key), w.out.Peer.LinkLocal)
		}
		rules.WriteString("}\n")
		path := filepath.Join(w.lab.Dir, "rules.nft")
		if err := os.WriteFile(path, rules.Bytes(), 0o600); err != nil {
			return err
		}
		var output bytes.Buffer
		nft := exec.CommandContext(ctx, "nft", "-f", path)
		nft.Stderr = &output
		if err := w.out.Host.Run(nft); err != nil {
			return fmt.Errorf("nft: %w: %.300s", err, &output)
		}
	}
	return nil
}
