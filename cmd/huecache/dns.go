package main

import (
	"bytes"
	"fmt"
	"net/netip"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"huecache/internal/address"
	"huecache/internal/cache/direct"
	"huecache/internal/daemon"
	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

type dnsFlags struct {
	server                               direct.DNS
	zone, site, listen, records, metrics string
	proxies, near                        []string
}

func dnsCommand(e *env) *cobra.Command {
	var d dnsFlags
	cmd := &cobra.Command{
		Use:   "dns",
		Short: "Answer for the zone whose names are content addresses",
		Long: `Run the authoritative DNS server for direct clients. A content's name gets its content
address as AAAA. As A it gets the healthy proxy nearest to the client, or else all healthy
proxies, in an order that differs from name to name. It keeps no state and needs no controller.`,
		Example: "  huecache dns --zone c.example.net --site 2001:db8:1::/48 --proxy 192.0.2.10 --listen :53",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := d.parse(); err != nil {
				return err
			}
			signal.Ignore(syscall.SIGHUP) // the records are followed without it
			if d.records != "" {
				go d.server.Follow(cmd.Context(), d.records, readSmallFile, e.logger())
			}
			return d.server.Run(cmd.Context(), d.listen, d.metrics, e.logger())
		},
	}
	f := cmd.Flags()
	f.StringVar(&d.zone, "zone", "", "`domain` of the content names, such as c.example.net")
	f.StringVar(&d.site, "site", address.DefaultSite.String(), "the network's site `prefix`")
	f.StringVar(&d.listen, "listen", "127.0.0.1:53", "answer over UDP and TCP on this `address`")
	f.StringSliceVar(&d.proxies, "proxy", nil, "IPv4 `addresses` of cache nodes, for clients without IPv6")
	f.StringArrayVar(&d.near, "near", nil,
		"`PREFIX=PROXY,...` gives the clients or resolvers in a prefix the first healthy of these; may be repeated")
	f.Uint16Var(&d.server.Proxies.Port, "proxy-port", 0,
		"`port` at which a healthy proxy takes connections (default: 443 or 80)")
	f.Uint16Var(&d.server.Proxies.ReadyPort, "proxy-ready-port", 0,
		"also ask each proxy's /readyz on this `port`, that of its --metrics, and so leave out one that is drained")
	f.StringSliceVar(&d.server.NameServers, "name-server", nil, "`names` in the zone's NS records (default: ns.ZONE)")
	f.DurationVar(&d.server.TTL, "ttl", 5*time.Minute, "how long resolvers keep an answer")
	f.StringVar(&d.records, "records", "",
		"zone `file` with further records, such as _acme-challenge; changes are followed")
	f.StringVar(&d.metrics, "metrics", "", daemon.MetricsUsage)
	return cmd
}

func (d *dnsFlags) parse() (err error) {
	d.server.Zone, err = direct.ParseZone(d.zone)
	if err != nil {
		return fmt.Errorf("--zone: %w", err)
	}
	d.server.Site, err = address.ParseSite(d.site)
	if err != nil {
		return err
	}
	for _, text := range d.proxies {
		proxy, err := netip.ParseAddr(text)
		if err != nil {
			return fmt.Errorf("--proxy %q is not an address; write it like 192.0.2.10", text)
		}
		if !slices.Contains(d.server.Proxies.Addresses, proxy) {
			d.server.Proxies.Addresses = append(d.server.Proxies.Addresses, proxy)
		}
	}
	for _, setting := range d.near {
		if err := d.server.Proxies.AddNear(setting); err != nil {
			return fmt.Errorf("--near: %w", err)
		}
	}
	if err := d.server.Validate(); err != nil {
		return err
	}
	if d.records == "" {
		return nil
	}
	text, err := readSmallFile(d.records)
	if err != nil {
		return err
	}
	return d.server.ReadRecords(bytes.NewReader(text), d.records)
}

// readSmallFile reads a user's text file as UTF-8, whatever its encoding.
func readSmallFile(path string) ([]byte, error) {
	f, err := input.Open(path, input.Options{})
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.All(units.MiB)
}
