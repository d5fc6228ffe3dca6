package main

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"epe-agent/internal/show"
	"epe-agent/internal/status"
)

func isTerminal(out io.Writer) bool {
	file, ok := out.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func newScreen(cmd *cobra.Command) show.Screen {
	out := cmd.OutOrStdout()
	return show.Screen{Out: out, Color: isTerminal(out) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

type viewer struct {
	subject     string
	json, watch bool
}

func (a *app) showCommand() *cobra.Command {
	v := viewer{subject: string(status.SIDs)}
	cmd := &cobra.Command{
		Use:       "show [sids|peers|controllers|policies|LABEL|NEIGHBOR|SET]",
		Short:     "Show what is, and why whatever is missing is missing",
		Args:      cobra.MaximumNArgs(1),
		ValidArgs: []string{"sids", "peers", "controllers", "policies"},
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				v.subject = args[0]
			}
			return a.ask(func(client status.Client) error { return v.run(cmd, client) })
		},
	}
	cmd.Flags().BoolVar(&v.json, "json", false, "print JSON")
	cmd.Flags().BoolVar(&v.watch, "watch", false, "show again each second, with rates")
	return cmd
}

func (v viewer) run(cmd *cobra.Command, client status.Client) error {
	var earlier *status.Report
	for ctx, tick := cmd.Context(), time.Tick(time.Second); ; {
		report, err := v.fetch(cmd, client)
		if ctx.Err() != nil {
			return nil
		}
		// A whole frame in one write, so that it does not flicker.
		var frame bytes.Buffer
		screen := newScreen(cmd)
		if screen.Out = &frame; v.watch && !v.json && isTerminal(cmd.OutOrStdout()) {
			frame.WriteString("\x1b[H\x1b[2J")
		} else if earlier != nil && !v.json {
			frame.WriteString("\n")
		}
		switch {
		case err != nil && (earlier == nil || v.json):
			return err
		case err != nil: // a watch sits out a restart
			screen.Paragraph("fault: ", err.Error())
		case v.json:
			encoder := json.NewEncoder(&frame)
			if !v.watch {
				encoder.SetIndent("", "  ")
			}
			if err := encoder.Encode(report); err != nil {
				return err
			}
			earlier = report
		default:
			v.draw(screen, report, earlier)
			earlier = report
		}
		if _, err := frame.WriteTo(cmd.OutOrStdout()); err != nil || !v.watch {
			return err
		}
		select {
		case <-ctx.Done():
		case <-tick:
		}
	}
}

func (v viewer) fetch(cmd *cobra.Command, client status.Client) (*status.Report, error) {
	switch part := status.Part(v.subject); part {
	case status.SIDs, status.Peers, status.Controllers, status.Policies:
		return client.Report(cmd.Context(), part)
	}
	report, err := client.Report(cmd.Context(), status.SIDs, status.Peers)
	if err != nil {
		return nil, err
	}
	return report, show.Narrow(report, v.subject)
}

func (v viewer) draw(screen show.Screen, report, earlier *status.Report) {
	switch status.Part(v.subject) {
	case status.SIDs:
		screen.SIDs(report, earlier)
	case status.Peers:
		screen.Peers(report)
	case status.Controllers:
		screen.Controllers(report)
	case status.Policies:
		screen.Policies(report)
	default:
		screen.Details(report)
	}
	screen.Problems(report)
}
