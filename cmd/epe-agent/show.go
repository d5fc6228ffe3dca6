package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"epe-agent/internal/show"
	"epe-agent/internal/sr"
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
	// These narrow the view of policies.
	color    sr.Color
	endpoint netip.Addr
}

const showHelp = `Show the state of the running agent. VIEW is one of these:

  sids           the labels and SRv6 SIDs, with their traffic (the default)
  peers          FRR's neighbors and the [[exit]]s, and why one has no SID
  controllers    the agent's own BGP sessions
  policies       the SR Policies, their paths and probes, and the steered prefixes
  route ADDRESS  where a packet to that address goes, and why

It may also be a label, an SRv6 SID, a neighbor or a set, to see all that is known of it.`

func (a *app) showCommand() *cobra.Command {
	v := viewer{subject: string(status.SIDs)}
	var endpoint, vrf string
	cmd := &cobra.Command{
		Use:       "show [VIEW]",
		Short:     "Show the SIDs, peers, controllers, policies or a route, with the reason for each fault",
		Long:      showHelp,
		Args:      cobra.MaximumNArgs(2),
		ValidArgs: []string{"sids", "peers", "controllers", "policies", "route"},
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if len(args) > 0 {
				v.subject = args[0]
			}
			if err := v.checkUsage(cmd, args); err != nil {
				return err
			}
			if len(args) == 2 {
				return a.showRoute(cmd, args[1], vrf, v.json)
			}
			if cmd.Flags().Changed("endpoint") {
				if v.endpoint, err = parseAddress(endpoint); err != nil {
					return err
				}
			}
			return a.ask(func(client status.Client) error { return v.run(cmd, client) })
		},
	}
	cmd.Flags().BoolVar(&v.json, "json", false, "print JSON")
	cmd.Flags().BoolVar(&v.watch, "watch", false, "show again each second, with rates")
	cmd.Flags().Uint32Var((*uint32)(&v.color), "color", 0, "with policies: only those of this `color`")
	cmd.Flags().StringVar(&endpoint, "endpoint", "", "with policies: only those to this `address`")
	cmd.Flags().StringVar(&vrf, "vrf", sr.DefaultVRF, "with route: look in the VRF of this `name`")
	return cmd
}

// checkUsage refuses arguments and flags that would have no effect. The word
// route without an address is the name of a set or an interface.
func (v viewer) checkUsage(cmd *cobra.Command, args []string) error {
	given, isRoute := cmd.Flags().Changed, len(args) == 2
	switch {
	case isRoute && v.subject != "route":
		return fmt.Errorf("show %s takes no further argument", v.subject)
	case isRoute && v.watch:
		return errors.New("show route does not take --watch")
	case given("vrf") && !isRoute:
		return errors.New("--vrf goes with show route ADDRESS")
	case (given("color") || given("endpoint")) && v.subject != string(status.Policies):
		return errors.New("--color and --endpoint go with show policies")
	case given("color") && v.color == 0:
		return errors.New("no policy has color 0")
	}
	return nil
}

func parseAddress(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(text)
	if err != nil {
		return address, fmt.Errorf("%q is not an IP address, such as 192.0.2.1 or 2001:db8::1", text)
	}
	return address.Unmap(), nil
}

func (a *app) showRoute(cmd *cobra.Command, text, vrf string, asJSON bool) error {
	address, err := parseAddress(text)
	if err != nil {
		return err
	}
	return a.ask(func(client status.Client) error {
		route, err := client.Route(cmd.Context(), sr.Target{VRF: vrf, Address: address})
		if err != nil {
			return err
		}
		if asJSON {
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(route)
		}
		newScreen(cmd).Route(route)
		return nil
	})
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
	case status.SIDs, status.Peers, status.Controllers:
		return client.Report(cmd.Context(), part)
	case status.Policies:
		if !v.json {
			part = status.BriefPolicies
		}
		report, err := client.Report(cmd.Context(), part)
		if err == nil && (v.color != 0 || v.endpoint.IsValid()) {
			err = show.NarrowPolicies(report, v.color, v.endpoint)
		}
		return report, err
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
