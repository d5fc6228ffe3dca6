package agent

import (
	"cmp"
	"errors"
	"slices"

	"epe-agent/internal/advertise"
	"epe-agent/internal/bgp"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// admit lets labelled packets in from the core, and has them counted.
func (l *Loop) admit(p *pass) {
	if l.counters != nil {
		var labels []sr.Label
		for _, s := range p.segments {
			if s.label != 0 && (s.routed || s.configured) {
				labels = append(labels, s.label)
			}
		}
		core := append(slices.Clip(p.config.Rules.Core), sr.Loopback)
		if len(core) == 1 {
			core, p.uncounted = nil, true
			p.warn("packets are not counted: dataplane.core-interfaces does not say where they come in")
		}
		if err := errors.Join(l.counters.Track(labels), l.counters.Attach(p.view.Links, core, p.audit)); err != nil {
			p.uncounted = true
			p.warn("packets are not counted: %v", err)
		}
	}
	inputs, err := l.fib.SwitchInput(p.plan.Input, l.labels.Inputs())
	l.labels.SetInputs(inputs)
	p.failed(err)
}

// persist writes the store. If that fails, new labels go out without the P flag.
func (l *Loop) persist(p *pass) {
	p.storeErr = l.labels.Save()
	p.failed(p.storeErr)
	if !p.config.Durable {
		p.volatile = "labels.durable is false"
	} else if p.volatile = l.labels.Volatile(); p.volatile != "" {
		p.warn("labels will not outlive a reboot, and go out without the P flag: %s", p.volatile)
	}
	for _, s := range p.segments {
		s.nonvolatile = p.volatile == "" && l.labels.Synced(s.label)
	}
}

// install programs the kernel.
func (l *Loop) install(p *pass) {
	wants, routed := make([]fib.Want, 0, len(p.segments)), make([]*segment, 0, len(p.segments))
	for _, s := range p.segments {
		if s.routed {
			wants, routed = append(wants, s.want), append(routed, s)
		}
	}
	outcomes, err := l.fib.Apply(wants, p.config.Range.Last)
	p.failed(err)
	var refused []*segment
	for i, s := range routed {
		switch s.outcome = outcomes[i]; {
		case errors.Is(s.outcome.Err, fib.ErrForeign):
			p.conflicts++
			p.fault("label %d of %s is withdrawn: %v", s.label, s.Owner, s.outcome.Err)
		case s.outcome.Err != nil:
			refused = append(refused, s)
		case s.sid != nil && s.outcome.Primary:
			p.checkMembers(s)
		}
	}
	if len(refused) > 0 { // one line, as one cause is usually behind them all
		first := slices.MinFunc(refused, func(a, b *segment) int { return cmp.Compare(a.label, b.label) })
		p.fault("%d labels are not in the kernel, such as %d: %v", len(refused), first.label, first.outcome.Err)
		p.wakeAt(p.now.Add(retryAfter))
	}
	if !p.frozen {
		l.steer(p)
	}
}

func (p *pass) checkMembers(s *segment) {
	for _, m := range s.sid.Members {
		if !slices.ContainsFunc(m.Hops, func(h sr.NextHop) bool { return slices.Contains(s.outcome.Hops, h) }) {
			p.warn("set %s sends nothing to %s: its share is less than one of the route's %d slots", s.Owner.Name, m, len(s.outcome.Hops))
		}
	}
}

func (l *Loop) steer(p *pass) {
	steers, groups := make([]fib.Steer, 0, len(p.steering)), make([]*policy.Group, 0, len(p.steering))
	for _, s := range p.steering {
		if s.Drop || len(s.Shares) > 0 {
			steers, groups = append(steers, fib.Steer{Prefixes: s.Prefixes, Shares: s.Shares}), append(groups, s.Group)
		}
	}
	failures, err := l.fib.Steer(steers)
	p.failed(err)
	p.unsteered = map[*policy.Group]fib.Failure{}
	var total fib.Failure
	for i, failure := range failures {
		if failure.Err != nil {
			p.unsteered[groups[i]] = failure
			if total.Count += failure.Count; total.Err == nil || failure.Err.Error() < total.Err.Error() {
				total.Err = failure.Err
			}
		}
	}
	if total.Err != nil {
		p.fault("%d prefixes are not steered, such as %v", total.Count, total.Err)
		p.wakeAt(p.now.Add(retryAfter))
	}
}

// advertise tells the controllers of what the kernel has accepted.
func (l *Loop) advertise(p *pass) {
	node := p.exits.Node
	if !node.RouterID.IsValid() || node.ASN == 0 {
		if len(p.config.Controllers) > 0 {
			p.fault("no controller is told anything: FRR's default instance has no AS or no router ID, and [node] gives none")
		}
		l.speaker.Publish(nil, l.preserved)
		return
	}
	p.exits.Label = func(sid *epe.SID) advertise.Label {
		if s := p.bySID[sid]; s.outcome.Primary {
			return advertise.Label{Value: s.label, Indexed: sid.Indexed && s.pinned(), Persistent: s.persistent()}
		}
		return advertise.Label{}
	}
	var paths []advertise.Route
	p.tables = map[bgp.Config]*bgp.Table{}
	for _, c := range p.config.Controllers {
		if c.Filter.PolicyState && !p.frozen && paths == nil {
			paths = p.pathStates()
		}
		routes, problems := p.exits.Table(p.links, paths, c.Filter, bgp.MaxRoute)
		for _, problem := range problems {
			p.warn("%s", problem)
		}
		session := c.Session
		session.LocalID, session.LocalAS = node.RouterID, node.ASN
		if node.MemberASN != 0 && (session.RemoteAS == 0 || session.RemoteAS == node.MemberASN) {
			session.LocalAS = node.MemberASN
		}
		session.RemoteAS = cmp.Or(session.RemoteAS, session.LocalAS)
		p.tables[session] = &bgp.Table{Routes: routes, Complete: !c.Filter.PolicyState || !p.frozen}
	}
	l.speaker.Publish(p.tables, l.preserved)
}

func (p *pass) pathStates() []advertise.Route {
	paths := make([]advertise.Route, 0, len(p.entries))
	for i := range p.policies {
		chosen := &p.policies[i]
		err := p.provisioned(chosen)
		binding := advertise.Binding{Label: chosen.BindingSID, Provisioned: err == nil}
		if errors.Is(err, fib.ErrForeign) {
			binding.Label = 0
		}
		paths = p.exits.Node.Paths(paths, chosen, binding, bgp.MaxRoute)
	}
	return paths
}

// provisioned returns why the kernel does not forward by a policy's active path.
func (p *pass) provisioned(chosen *policy.Policy) error {
	switch s := p.byLabel[chosen.BindingSID]; {
	case s == nil || !s.routed || s.outcome.Primary:
		return nil
	case s.outcome.Err != nil:
		return s.outcome.Err
	default:
		return errors.New("its links have just gone down")
	}
}
