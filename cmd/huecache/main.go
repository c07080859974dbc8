// Command huecache makes the caches inside an ISP's network act as one.
//
// Start with root.go, which lists the commands. Each command has a file of its name. env.go is what
// they know of the process, and inputs.go has the flags of those that read a map or a log.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"huecache/internal/daemon"
)

func main() { os.Exit(realMain()) }

func realMain() int {
	daemon.Version = buildVersion()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// A second signal ends a clean-up that hangs.
	context.AfterFunc(ctx, stop)
	if err := run(ctx, &env{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}, os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "huecache:", err)
		return 1
	}
	return 0
}
