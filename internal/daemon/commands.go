package daemon

import (
	"context"
	"errors"
	"slices"
	"time"

	"epe-agent/internal/agent"
	"epe-agent/internal/config"
	"epe-agent/internal/problem"
	"epe-agent/internal/report"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// do has the loop's goroutine run a command, and returns once a pass has applied it.
func (d *Daemon) do(ctx context.Context, command func() error) error {
	result := make(chan error, 1)
	select {
	case d.commands <- func() {
		err := command()
		d.pass()
		result <- err
	}:
		return <-result
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Reload implements status.Agent. A file that is refused changes nothing.
func (d *Daemon) Reload(ctx context.Context) error {
	c, err := config.Load(d.path)
	if err == nil {
		err = d.do(ctx, func() error {
			if c.Startup != d.config.Startup {
				return errors.New("state-dir, socket, frr.enable, frr.vty-dir, metrics.listen and [counters] change only with a restart, which drops no packet")
			}
			d.log.Info("configuration reloaded")
			d.config = c
			d.loop.Configure(c)
			return nil
		})
	}
	if err != nil {
		d.log.Error("the configuration is refused, and the old one stays", "reason", err)
	}
	return err
}

// Reset implements status.Agent.
func (d *Daemon) Reset(_ context.Context, controller string) error {
	return d.speaker.Reset(controller)
}

// Release implements status.Agent.
func (d *Daemon) Release(ctx context.Context, sid sr.SID) (was string, err error) {
	err = d.do(ctx, func() error {
		owner, err := d.loop.Release(sid, time.Now(), *d.router.Load())
		if was = sr.Printable(owner.String()); err == nil {
			d.log.Info("label released", "label", sid.String(), "owner", was)
		}
		return err
	})
	return was, err
}

// Route implements status.Agent.
func (d *Daemon) Route(ctx context.Context, target sr.Target) (route *status.Route, err error) {
	answered := make(chan struct{})
	select {
	case d.queries <- func() {
		route, err = d.loop.Route(target)
		close(answered)
	}:
		<-answered
		return route, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Report implements status.Agent. It never waits for the loop.
func (d *Daemon) Report(_ context.Context, parts ...status.Part) (*status.Report, error) {
	p, live := d.latest.Load(), report.Live{Session: d.speaker.Status, RIB: d.loop.RIB()}
	live.Steered, live.SteeredUncounted = d.loop.FIB().SteeredPackets()
	live.Problems.Add(d.dataplane.problems...)
	live.Problems.Add(d.relay.problems(p)...)
	if slices.Contains(parts, status.SIDs) && p.In.Config.SRv6.Enable {
		live.SRv6Counts = d.loop.FIB().SRv6Counts()
	}
	counting := p.Out.Counting && (len(parts) == 0 || d.dataplane.read(&live))
	live.Probes, live.Reflector = d.initiator.Stats, d.reflector.Stats()
	live.Problems.Add(report.ReflectorProblems(live.Reflector, time.Now())...)
	if behind := time.Since(p.In.Now); behind > 2*agent.AuditEvery {
		live.Problems.Add(problem.Fault(problem.Agent, "loop", "the loop has not run for %s, so all this is old: is the disk hanging?", behind.Round(time.Second)))
	}
	r := p.Report(live, parts...)
	r.Time, r.Repairs, r.Counting = time.Now(), d.loop.FIB().Repairs(), counting
	r.ICMPErrors = d.dataplane.icmpErrors()
	d.relay.addTotals(r, p)
	return r, nil
}
