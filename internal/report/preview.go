package report

import (
	"slices"

	"epe-agent/internal/plan"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// Predict returns the pass that a plan would make if every stage succeeded.
// Volatile says why the store would not outlive a reboot, if it would not.
func Predict(in *plan.Inputs, p *plan.Plan, volatile string) *Pass {
	var out plan.Outcome
	out.Stored.Volatile = volatile
	if !in.Config.Durable {
		out.Stored.Volatile = plan.NotDurable
	}
	out.Stored.Durable = slices.Repeat([]bool{out.Stored.Volatile == ""}, len(p.SIDs))
	out.Installed.Labels = make([]sr.Forwarding, len(p.SIDs))
	for i, s := range p.SIDs {
		if f := &out.Installed.Labels[i]; s.Routed && s.InUse() {
			f.Hops, f.Primary, f.Err = s.Route.Resolve(in.Kernel.IsUp, nil)
		}
	}
	return &Pass{In: in, Plan: p, Out: out}
}

// Planned reports the SIDs of a predicted pass that would be in use.
func (p *Pass) Planned() *status.Report {
	inUse := slices.DeleteFunc(slices.Clone(p.Plan.SIDs), func(s *plan.SID) bool { return !s.Routed || !s.InUse() })
	r := &status.Report{SIDs: p.reportSIDs(inUse, nil, Live{})}
	for i := range r.SIDs {
		if r.SIDs[i].State != status.Drained {
			r.SIDs[i].State = status.Planned
		}
	}
	return r
}
