//go:build linux

package labtest

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"huecache/internal/lab"
	"huecache/internal/testenv"
)

// Shell runs a script on a host, and returns all that it printed.
func Shell(t testing.TB, h *lab.Host, format string, args ...any) string {
	t.Helper()
	script := fmt.Sprintf(format, args...)
	output, err := run(h, script)
	if err != nil {
		t.Fatalf("on %s, %s: %v\n%s", h.Name, script, err, output)
	}
	return output
}

// NeedKernel runs a script that uses an optional part of the kernel, and skips the test if it fails.
func NeedKernel(t testing.TB, part string, h *lab.Host, format string, args ...any) {
	t.Helper()
	if output, err := run(h, fmt.Sprintf(format, args...)); err != nil {
		testenv.Skip(t,
			fmt.Sprintf("this kernel lacks %s (%s); `make test-kernel` runs it", part, strings.TrimSpace(output)))
	}
}

func run(h *lab.Host, script string) (string, error) {
	var output strings.Builder
	cmd := exec.Command("sh", "-ec", script)
	cmd.Stdout, cmd.Stderr = &output, &output
	err := h.Run(cmd)
	return output.String(), err
}

// Firewall is the ruleset of a hardened host, for `nft`: the reverse-path filter that
// firewalld installs, and stateful chains that let in just TCP to the ports.
func Firewall(ports string) string {
	return `table inet filter {
	chain prerouting { type filter hook prerouting priority 10
		icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept
		meta nfproto ipv6 fib saddr . mark . iif oif missing drop
	}
	chain input { type filter hook input priority 0; policy drop
		iif lo accept
		ct state established,related accept
		ct state invalid drop
		meta l4proto ipv6-icmp accept
		tcp dport { ` + ports + ` } accept
	}
	chain forward { type filter hook forward priority 0; policy drop
		ct state established,related accept
	}
}`
}

// Nft loads rules on a host.
func Nft(t testing.TB, h *lab.Host, rules string) {
	t.Helper()
	testenv.Program(t, "nft")
	Shell(t, h, "nft -f - <<'END'\n%s\nEND", rules)
}
