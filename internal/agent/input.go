package agent

import (
	"errors"
	"slices"

	"epe-agent/internal/plan"
	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// enableInput lets labelled packets in from the core, and from nowhere else. It
// reports whether that leaves them no way in.
func (l *Loop) enableInput(in *plan.Inputs, p *plan.Plan) (closed bool, problems problem.List) {
	if l.needsNoMPLS(in, p) {
		return false, nil
	}
	on, byUs := slices.Clip(p.Peering.Input), l.labels.Inputs()
	for _, link := range p.Peering.InputUndecided {
		if slices.Contains(byUs, link) { // our last decision stands, after a reboot too
			on = append(on, link)
		} else if l.fib.InputIsOff(link) {
			problems.Add(problem.Fault(problem.Input, link+" off", "MPLS input is off on the core interface %s, so labelled packets are dropped there", link))
		}
	}
	if slices.ContainsFunc(p.Probes, policy.Probe.IsLabelled) && !slices.Contains(on, sr.Loopback) { // that is where our probes start
		on = append(on, sr.Loopback)
	}
	byUs, err := l.fib.SwitchInput(on, byUs)
	l.labels.SetInputs(byUs)
	problems.AddFailure(problem.Input, "sysctl", err)

	// The kernel decides, as the operator may have switched on what we would not.
	for _, link := range in.Config.Rules.Core {
		if _, exists := in.Kernel.Links[link]; exists {
			if closed = l.fib.InputIsOff(link); !closed {
				return false, problems
			}
		}
	}
	if closed {
		problems.Add(problem.Fault(problem.Input, "core-interfaces", "no peering SID is advertised").Because(errNoInput))
	}
	return closed, problems
}

var errNoInput = errors.New("MPLS input is off on every core interface")

// withoutInput records that no labelled packet can come in. That withdraws the
// peering and binding SIDs. Their routes stay, ready for when input returns.
func withoutInput(p *plan.Plan, installed plan.Installed) plan.Installed {
	installed.NoMPLSInput = errNoInput
	for i, s := range p.SIDs {
		if s.Peering != nil && installed.Labels[i].Err == nil {
			installed.Labels[i] = sr.Forwarding{Err: errNoInput}
		}
	}
	return installed
}
