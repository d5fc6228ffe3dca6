package daemon

import (
	"context"

	"epe-agent/internal/config"
	"epe-agent/internal/epe"
	"epe-agent/internal/frr"
)

// watchFRR gives the loop each new state of bgpd, until ctx ends.
func (d *Daemon) watchFRR(ctx context.Context, c *config.Config) error {
	report := func(state frr.State) {
		d.router.Store(&state)
		d.wake()
	}
	if !c.UsesFRR() {
		report(frr.State{Router: &epe.Router{}}) // it has no sessions, and [node] says who it is
		return nil
	}
	frr.Watch(ctx, c.VtyDir, d.followed, report)
	return nil
}

// followed returns the neighbors whose configuration the latest plan is waiting on.
func (d *Daemon) followed() []*epe.Session {
	if p := d.latest.Load().Plan; p != nil {
		return p.Peering.Followed
	}
	return nil
}

// hasPolledFRR reports whether the first poll of bgpd has ended, with an answer or without.
func (d *Daemon) hasPolledFRR() bool {
	state := d.router.Load()
	return state.Router != nil || state.Err != nil
}
