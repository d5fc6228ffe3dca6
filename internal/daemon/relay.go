package daemon

import (
	"context"
	"time"

	"epe-agent/internal/icmp"
	"epe-agent/internal/problem"
	"epe-agent/internal/report"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// A relay passes on the ICMP errors for SRv6 packets. It is opened whether or not
// SRv6 is enabled, as a reload may change that. The agent runs without it.
type relay struct {
	*icmp.Relay
	err error // why there is none
}

func openRelay() (r relay) {
	r.Relay, r.err = icmp.OpenRelay()
	return r
}

// run relays until ctx ends. It does not wait for the loop.
func (r relay) run(ctx context.Context, latest func() *report.Pass) error {
	if r.Relay == nil {
		return nil
	}
	return r.Run(ctx, func() icmp.RelaySettings {
		p := latest()
		return icmp.RelaySettings{Rate: p.In.Config.ICMP.Rate, IsOurs: func(packet sr.Encapsulated) bool { return p.Plan != nil && p.Plan.Encapsulates(packet) }}
	})
}

func (r relay) problems(p *report.Pass) problem.List {
	switch {
	case !p.In.Config.SRv6.Enable:
		return nil
	case r.Relay == nil:
		return problem.List{report.NoRelay(r.err)}
	}
	return p.TooBigProblems(r.Untold(), time.Now())
}

// addTotals adds the relayed errors to those for labelled packets.
func (r relay) addTotals(to *status.Report, p *report.Pass) {
	if r.Relay == nil || !p.In.Config.SRv6.Enable {
		return
	}
	totals := r.Totals()
	if to.ICMPErrors == nil {
		to.ICMPErrors = new(sr.ICMPErrors)
	}
	to.ICMPErrors.Routed += totals.Routed
	to.ICMPErrors.Failed += totals.Failed
}
