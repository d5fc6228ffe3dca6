// Command lab runs the demo, opens a shell in its network, or fetches what the
// lab needs.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"epe-agent/test/netns"
	"epe-agent/test/netns/machine"
)

func main() {
	modes := map[string]func(netns.T){"demo": demo, "shell": shell}
	switch {
	case len(os.Args) == 2 && os.Args[1] == "fetch":
		exit(machine.Fetch())
	case len(os.Args) != 2 || modes[os.Args[1]] == nil:
		exit(fmt.Errorf("usage: lab demo|shell|fetch"))
	case machine.Inside():
		netns.Tell(modes[os.Args[1]])
	default:
		exit(enter(os.Args[1]))
	}
}

func enter(mode string) error {
	if err := machine.Build(); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	job := machine.Job{Args: []string{"lab", mode}, Stdout: os.Stdout}
	if mode == "shell" { // where Ctrl-C is the shell's
		ctx, job.Stdin = context.WithoutCancel(ctx), os.Stdin
	}
	return job.Run(ctx)
}

func exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "lab:", err)
		os.Exit(1)
	}
}
