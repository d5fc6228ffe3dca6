// Command lab runs the demo, or opens a shell in its network.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"epe-agent/test/netns/machine"
)

func main() {
	modes := map[string]func(*story){"demo": demo, "shell": shell}
	switch {
	case len(os.Args) != 2 || modes[os.Args[1]] == nil:
		exit(fmt.Errorf("usage: lab demo|shell"))
	case machine.Inside():
		s := &story{}
		modes[os.Args[1]](s)
		s.end()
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

// A story stands in for a test.
type story struct {
	cleanups []func()
	failed   bool
}

func (*story) Helper()                         {}
func (*story) Logf(format string, args ...any) { fmt.Printf(format+"\n", args...) }
func (s *story) Cleanup(f func())              { s.cleanups = append(s.cleanups, f) }
func (s *story) Failed() bool                  { return s.failed }

func (s *story) Fatalf(format string, args ...any) {
	s.failed = true
	s.end()
	exit(fmt.Errorf(format, args...))
}

func (s *story) end() {
	for _, f := range slices.Backward(s.cleanups) {
		f()
	}
}
