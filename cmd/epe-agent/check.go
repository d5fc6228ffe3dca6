package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"epe-agent/internal/check"
	"epe-agent/internal/config"
	"epe-agent/internal/fib"
	"epe-agent/internal/status"
)

func (a *app) checkCommand() *cobra.Command {
	var offline bool
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Check the configuration, the kernel, FRR and the store; changes nothing",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			c, err := config.Load(a.path)
			if err != nil {
				return err
			}
			newScreen(cmd).Paragraph("ok: ", a.path+" is valid")
			if offline {
				return nil
			}
			return checkRouter(cmd, c)
		},
	}
	cmd.Flags().BoolVar(&offline, "offline", false, "check only the file")
	return cmd
}

func checkRouter(cmd *cobra.Command, c *config.Config) error {
	kernel, err := fib.Open()
	if err != nil {
		return err
	}
	defer kernel.Close()
	screen := newScreen(cmd)
	problems, planned := check.Run(cmd.Context(), c, kernel)
	for _, p := range problems {
		if p.Fault {
			screen.Paragraph("fault: ", p.String())
		} else {
			screen.Paragraph("warning: ", p.String())
		}
		for line := range strings.Lines(p.Fix) { // never folded, so that it can be copied
			_, _ = fmt.Fprintln(screen.Out, "    "+strings.TrimSuffix(line, "\n"))
		}
	}
	if len(problems) == 0 && c.UsesFRR() {
		screen.Paragraph("ok: ", "the kernel, FRR and the store are ready")
	} else if len(problems) == 0 {
		screen.Paragraph("ok: ", "the kernel and the store are ready")
	}
	if _, err := status.Client(c.Socket).Report(cmd.Context()); planned != nil && errors.Is(err, status.ErrNotRunning) {
		_, _ = fmt.Fprintf(screen.Out, "\nNo agent is running. One would make %d SIDs.\n", len(planned.SIDs))
		if len(planned.SIDs) > 0 {
			screen.SIDs(planned, nil)
		}
	}
	if len(problems.Faults()) > 0 {
		return errors.New("the check found faults")
	}
	return nil
}
