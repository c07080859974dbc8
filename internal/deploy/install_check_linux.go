package deploy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/user"
	"path/filepath"
	"slices"

	"huecache/controlplane"
)

const birdProgram = "/usr/sbin/bird"

// checkHost finds what would keep a bundle from working here, before anything is changed.
func (b *Bundle) checkHost(ctx context.Context) error {
	if os.Geteuid() != 0 {
		return errors.New("installing a bundle needs root")
	}
	if err := b.checkAddresses(); err != nil {
		return err
	}
	for _, name := range b.manifest.Interfaces {
		if _, err := net.InterfaceByName(name); err != nil {
			return fmt.Errorf("this host has no interface %q; correct the interfaces of %q", name, b.Name())
		}
	}
	if _, err := user.Lookup(cacheService); err != nil {
		return fmt.Errorf("%w; install the huecache package first", err)
	}
	if _, err := os.Stat("/run/systemd/system"); err != nil {
		return errors.New("systemd is not running, and a bundle's services need it")
	}
	if b.has(birdConfig) {
		if err := checkBIRD(ctx); err != nil {
			return err
		}
	}
	if b.has(controllerConfig) {
		return b.checkController()
	}
	return nil
}

func (b *Bundle) checkAddresses() error {
	own, err := net.InterfaceAddrs()
	if err != nil {
		return err
	}
	for _, want := range b.manifest.Addresses {
		found := slices.ContainsFunc(own, func(addr net.Addr) bool {
			prefix, err := netip.ParsePrefix(addr.String())
			return err == nil && prefix.Addr() == want
		})
		if !found {
			return fmt.Errorf("the bundle is for %q at %s, and this host lacks that address", b.Name(), want)
		}
	}
	return nil
}

// checkBIRD refuses to run beside Debian's own BIRD service, since each would delete the other's routes.
func checkBIRD(ctx context.Context) error {
	if _, err := os.Stat(birdProgram); err != nil {
		return errors.New("the bundle uses BGP; install Debian's bird2, and run 'systemctl disable --now bird'")
	}
	if isActive(ctx, "bird") || isEnabled(ctx, "bird") {
		return errors.New("the bundle runs a BIRD of its own; run 'systemctl disable --now bird' if this host " +
			"does not need that service, or else leave bgp out")
	}
	return nil
}

// checkController tries the controller's configuration on this host, which may lack a program that it names.
// A running controller would only log that it cannot reload.
func (b *Bundle) checkController() error {
	dir, err := os.MkdirTemp("", "huecache-install")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := os.Mkdir(filepath.Join(dir, controllerDir), 0o700); err != nil {
		return err
	}
	for name, content := range b.files {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			return err
		}
	}
	if _, err := controlplane.LoadConfig(filepath.Join(dir, controllerConfig)); err != nil {
		return fmt.Errorf("the controller could not run on this host: %w", err)
	}
	return nil
}
