package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/pflag"

	"huecache/internal/dataplane/p4rt"
	"huecache/internal/inputs/input"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/pki"
)

// remoteFlags say how to reach one switch over P4Runtime.
type remoteFlags struct {
	address  string
	deviceID uint64
	security pki.Config
	force    bool
}

func (r *remoteFlags) add(f *pflag.FlagSet, defaultAddress string) {
	f.StringVar(&r.address, "switch", defaultAddress,
		"the switch's P4Runtime `address`: HOST:PORT, unix:PATH, or with --config a node's name")
	f.Uint64Var(&r.deviceID, "device-id", 0, "the switch's P4Runtime device `ID` (default 1)")
	r.security.AddFlags(f)
	f.BoolVar(&r.force, "force", false,
		"take the switch from a connected controller for a moment, to write, or to read BMv2's changes and pins")
}

func (r *remoteFlags) config(k *known) (p4rt.Config, error) {
	config := p4rt.Config{Address: r.address, DeviceID: r.deviceID}
	security, identity := r.security, pki.Identity{Role: pki.Switch}
	if node := k.configuredNode(r.address); node != nil {
		if node.Switch.Address == "" {
			return config, fmt.Errorf("node %s has no switch", input.Printable(node.Name))
		}
		config.Address, config.DeviceID = node.Switch.Address, cmp.Or(r.deviceID, node.Switch.DeviceID)
		security.Insecure = security.Insecure || k.config.Insecure
		if node.Switch.Insecure {
			security = pki.Config{Insecure: true}
		}
		identity.Name = node.Name
	}
	config.Address = nodeapi.WithPort(config.Address, fmt.Sprint(p4rt.DefaultPort))
	var err error
	config.Credentials, err = security.DialOption(config.Address, identity)
	return config, err
}

// read runs f with a session that cannot write, and that no controller notices.
func (r *remoteFlags) read(ctx context.Context, k *known, f func(*p4rt.Client) error) error {
	return r.session(k, f, func(config p4rt.Config) (*p4rt.Client, error) { return p4rt.Dial(ctx, config) })
}

// write runs f as the switch's primary controller.
func (r *remoteFlags) write(ctx context.Context, k *known, f func(*p4rt.Client) error) error {
	return r.session(k, f, func(config p4rt.Config) (*p4rt.Client, error) { return p4rt.Visit(ctx, config, r.force) })
}

func (r *remoteFlags) session(
	k *known, f func(*p4rt.Client) error, dial func(p4rt.Config) (*p4rt.Client, error),
) error {
	config, err := r.config(k)
	if err != nil {
		return err
	}
	name := input.Printable(config.Address)
	client, err := dial(config)
	if errors.Is(err, p4rt.ErrHeld) {
		return fmt.Errorf("switch %s: %w, and would undo any change; stop it, or pass --force", name, err)
	}
	if err != nil {
		return fmt.Errorf("switch %s: %w; check --switch, --device-id and --cert", name, err)
	}
	defer client.Close()
	err = f(client)
	if errors.Is(err, p4rt.ErrNoPipeline) {
		return fmt.Errorf("switch %s: %w; 'huecache table load' installs it", name, err)
	}
	return err
}
