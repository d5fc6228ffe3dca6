package agent

import (
	"net/netip"
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

// observe takes the newest state of each input.
func (l *Loop) observe(p *pass) (err error) {
	if p.audit = !p.now.Before(l.audited.Add(auditEvery)); p.audit {
		l.audited = p.now
	}
	if p.audit && l.last != nil { // before the first pass, all is fresh
		l.fib.Forget(fib.Everything)
		l.labels.Verify()
	}
	p.wakeAt(l.audited.Add(auditEvery))
	if err := l.readKernel(p); err != nil {
		return err
	}
	if p.sessions = p.believe(); p.frr.Router == nil {
		return nil
	}
	if l.started.IsZero() {
		if err := l.begin(p); err != nil {
			return err
		}
	}

	p.onLink = epe.OnLink(p.sessions, p.view.Links)
	targets := epe.Targets(p.sessions, p.onLink)
	var guarded []sr.Target
	steers := l.inbox.steers()
	if steers {
		guarded = p.guarded()
	}
	if p.matches, err = l.fib.Match(slices.Concat(targets, guarded)); err != nil {
		return err
	}
	l.inbox.take(p, guarded, steers)
	return nil
}

// readKernel takes the links and labels, and the links' loads when they are due.
func (l *Loop) readKernel(p *pass) (err error) {
	interval := p.config.LoadInterval
	sample := interval > 0 && !p.now.Before(l.meter.At.Add(interval))
	if sample {
		l.fib.Forget(fib.Links)
	}
	if p.view, err = l.fib.Read(); err != nil {
		return err
	}
	if sample {
		l.meter.Sample(p.now, p.view.Links, p.config.Rules, p.config.LoadThreshold)
	}
	if interval > 0 {
		p.wakeAt(l.meter.At.Add(interval))
	} else {
		l.meter = epe.Meter{}
	}
	return nil
}

// believe returns FRR's sessions. Silence is not "all down", for a while.
func (p *pass) believe() []epe.Session {
	state := p.frr
	switch deadline := state.Silent.Add(p.config.FRRStaleTime); {
	case state.Router == nil && state.Err == nil:
		return nil
	case state.Router == nil:
		p.fault("waiting for FRR's bgpd, and changing nothing until it answers: %v", state.Err)
		return nil
	case state.Err == nil:
		return state.Router.Sessions
	case p.now.Before(deadline):
		p.fault("FRR's bgpd does not answer, and its last state stands for up to %s: %v", p.config.FRRStaleTime, state.Err)
		p.wakeAt(deadline)
		return state.Router.Sessions
	}
	p.fault("FRR's bgpd has not answered for over %s, so its sessions count as down: %v", p.config.FRRStaleTime, state.Err)
	sessions := slices.Clone(state.Router.Sessions)
	for i := range sessions {
		sessions[i].Established, sessions[i].Restarting, sessions[i].State = false, false, "unknown, as bgpd does not answer"
	}
	return sessions
}

// guarded returns the addresses that no steered prefix may capture.
func (p *pass) guarded() (targets []sr.Target) {
	add := func(address netip.Addr) {
		if address.IsGlobalUnicast() {
			targets = append(targets, sr.Target{VRF: sr.DefaultVRF, Address: address})
		}
	}
	for _, c := range p.config.Controllers {
		add(c.Session.Remote.Addr())
	}
	for i := range p.sessions {
		if p.sessions[i].VRF == sr.DefaultVRF {
			add(p.sessions[i].Address)
		}
	}
	return targets
}

// begin notes what an earlier agent left in the kernel.
func (l *Loop) begin(p *pass) error {
	steered, err := l.fib.HasSteered()
	if err != nil {
		return err
	}
	l.started, l.preserved = p.now, steered || len(p.view.Ours) > 0
	l.frozen = steered || slices.ContainsFunc(p.view.Ours, func(label sr.Label) bool {
		record, _ := l.labels.Record(label)
		return record.Kind == sr.BindingSID
	})
	return nil
}
