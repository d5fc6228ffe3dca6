package agent

import (
	"errors"
	"fmt"
	"slices"

	"epe-agent/internal/fib"
	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// install writes the plan's labels and SRv6 SIDs, and returns what the kernel does with each SID.
func (l *Loop) install(in *plan.Inputs, p *plan.Plan) (_ plan.Installed, problems problem.List) {
	wants, routed := make([]fib.Want, 0, len(p.SIDs)), make([]*plan.SID, 0, len(p.SIDs))
	for _, s := range p.SIDs {
		if s.Routed {
			wants, routed = append(wants, fib.Want{SID: s.SID, Route: s.Route, Keep: s.Keep}), append(routed, s)
		}
	}
	results, err := l.fib.Apply(wants, in.Config.Range.Last)
	problems.AddFailure(problem.Kernel, "removing labels", err)
	all := make([]sr.Forwarding, len(p.SIDs))
	var refused []*plan.SID
	for i, s := range routed {
		switch all[s.Index] = results[i]; {
		case errors.Is(results[i].Err, sr.ErrForeign):
			problems.Add(problem.Fault(problem.Conflict, s.SID, "%s of %s is withdrawn", s.Noun(), s.Owner).Because(results[i].Err))
		case results[i].Err != nil:
			refused = append(refused, s)
		case s.Peering != nil && results[i].Primary:
			problems.Add(idleMembers(s, results[i].Hops)...)
		}
	}
	if len(refused) > 0 { // one problem, as one cause is usually behind them all
		first := slices.MinFunc(refused, func(a, b *plan.SID) int { return a.Compare(b.SID) })
		what := first.Noun() + " is not in the kernel"
		if len(refused) > 1 {
			what = fmt.Sprintf("%d SIDs are not in the kernel, such as %s", len(refused), first.Noun())
		}
		problems.Add(problem.Fault(problem.Kernel, "labels", "%s", what).Because(all[first.Index].Err).Retried())
	}
	return plan.Installed{Labels: all}, problems
}

// idleMembers warns of a set's members that have none of its route's slots.
func idleMembers(set *plan.SID, slots []sr.NextHop) (problems problem.List) {
	for _, m := range set.Peering.Members {
		if !slices.ContainsFunc(m.Hops, func(h sr.NextHop) bool { return slices.Contains(slots, h) }) {
			problems.Add(problem.Warning(problem.Configuration, set.Owner.Name+" "+m.String(),
				"set %s sends nothing to %s: its share is less than one of the route's %d slots", set.Owner.Name, m, len(slots)))
		}
	}
	return problems
}
