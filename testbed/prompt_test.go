//go:build linux

package testbed

import (
	"strings"
	"testing"

	"huecache/internal/testenv"
)

func TestThePromptOpensOnXDP(t *testing.T) {
	testenv.Root(t)
	testenv.Program(t, "mn")
	var prompt strings.Builder
	result, err := Run(t.Context(), Config{
		Requests: 20, Output: &prompt,
		Input: strings.NewReader("s1 ip link\nc1 curl -gsI http://[::1]:8080/5/new\nexit\n"),
	})
	if err != nil {
		t.Fatal(err)
	}
	got := prompt.String()
	if result.Failed > 0 || !strings.Contains(got, "prog/xdp") || !strings.Contains(got, "200 OK") {
		t.Errorf("%d requests failed, and the prompt printed:\n%s", result.Failed, got)
	}
}
