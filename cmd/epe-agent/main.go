// Command epe-agent gives a Linux router with FRR BGP Egress Peer Engineering
// and an SR Policy headend.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"epe-agent/internal/config"
	"epe-agent/internal/daemon"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// version is set by the Makefile.
var version = "unreleased"

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	err := newRoot().ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "epe-agent:", err)
		os.Exit(1)
	}
}

// An app is the flags that every command takes.
type app struct{ path string }

func newRoot() *cobra.Command {
	a := &app{}
	root := &cobra.Command{
		Use:   "epe-agent",
		Short: "BGP Egress Peer Engineering and an SR Policy headend for Linux with FRR",

		SilenceUsage: true, SilenceErrors: true,
	}
	root.PersistentFlags().StringVar(&a.path, "config", config.DefaultPath, "the configuration `file`")
	root.CompletionOptions.SetDefaultShellCompDirective(cobra.ShellCompDirectiveNoFileComp)
	_ = root.RegisterFlagCompletionFunc("config", cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault)) // it fails only for a flag that does not exist
	root.AddCommand(
		&cobra.Command{Use: "run", Short: "Run the daemon; SIGHUP reloads", Args: cobra.NoArgs, RunE: a.run},
		a.checkCommand(),
		a.showCommand(),
		&cobra.Command{Use: "reload", Short: "Apply the configuration file, or say why it is refused", Args: cobra.NoArgs, RunE: a.reload},
		&cobra.Command{
			Use: "reset CONTROLLER", Short: "Restart the session with a controller, or with bgpd", Args: cobra.ExactArgs(1), RunE: a.reset,
			ValidArgsFunction: a.completeController,
		},
		&cobra.Command{Use: "release LABEL|SID", Short: "Free a label or an SRv6 SID that is reserved and not in use", Args: cobra.ExactArgs(1), RunE: a.release},
		&cobra.Command{Use: "cleanup", Short: "Remove all that a stopped agent left in the kernel", Args: cobra.NoArgs, RunE: a.cleanup},
		&cobra.Command{Use: "version", Short: "Print the version", Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
			return say(cmd, "epe-agent %s (%s %s)", version, runtime.Version(), runtime.GOARCH)
		}},
	)
	return root
}

func say(cmd *cobra.Command, format string, args ...any) error {
	_, err := fmt.Fprintf(cmd.OutOrStdout(), format+"\n", args...)
	return err
}

func (a *app) run(cmd *cobra.Command, _ []string) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	d := daemon.New(a.path, newLogger(os.Stderr))
	go func() {
		for range hangups {
			_ = d.Reload(cmd.Context()) // it logs the reason
		}
	}()
	return d.Run(cmd.Context())
}

// ask calls the running agent. It reports the file's faults only if the agent is
// not found, as they may have hidden the path of its socket.
func (a *app) ask(call func(status.Client) error) error {
	c, loadErr := config.Load(a.path)
	err := call(status.Client(c.Socket))
	if errors.Is(err, status.ErrNotRunning) && loadErr != nil {
		return fmt.Errorf("%w\nand the agent was not found on %s", loadErr, c.Socket)
	}
	return err
}

func (a *app) reload(cmd *cobra.Command, _ []string) error {
	if err := a.ask(func(c status.Client) error { return c.Reload(cmd.Context()) }); err != nil {
		return err
	}
	return say(cmd, "The configuration is applied.")
}

func (a *app) reset(cmd *cobra.Command, args []string) error {
	name := args[0]
	if address, err := parseAddress(name); err == nil { // in whatever spelling
		name = address.String()
	}
	if err := a.ask(func(c status.Client) error { return c.Reset(cmd.Context(), name) }); err != nil {
		return err
	}
	return say(cmd, "The session with %s is reset.", name)
}

// completeController offers the shell the sessions that the file configures.
func (a *app) completeController(_ *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	if c, _ := config.Load(a.path); len(args) == 0 {
		for _, controller := range c.Controllers {
			names = append(names, controller.Session.Name)
		}
		if c.FRRRoutes.Enable {
			names = append(names, c.FRRRoutes.Session.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (a *app) release(cmd *cobra.Command, args []string) error {
	sid, err := sr.ParseSID(args[0])
	if err != nil {
		return err
	}
	var was string
	err = a.ask(func(c status.Client) (err error) {
		was, err = c.Release(cmd.Context(), sid)
		return err
	})
	if errors.Is(err, status.ErrNotRunning) {
		c, _ := config.Load(a.path) // ask has read it without fault
		was, err = daemon.ReleaseStopped(c, sid)
	}
	if err != nil {
		return err
	}
	noun := sid.Noun()
	return say(cmd, "%s is free. It was reserved for %s.", strings.ToUpper(noun[:1])+noun[1:], was)
}

func (a *app) cleanup(cmd *cobra.Command, _ []string) error {
	// A package's removal must work with a file that was never filled in.
	c, err := config.Load(a.path)
	noDefaultFile := errors.Is(err, os.ErrNotExist) && !cmd.Flags().Changed("config")
	if err != nil && !noDefaultFile && !errors.Is(err, config.ErrNothingToDo) {
		return err
	}
	if _, err := status.Client(c.Socket).Report(cmd.Context()); err == nil {
		return errors.New("the agent is running: stop it first")
	}
	labels, err := daemon.Cleanup(c)
	if err != nil {
		return err
	}
	return say(cmd, "Removed %d labels, and any steered routes and counters. The store keeps the labels' owners.", labels)
}
