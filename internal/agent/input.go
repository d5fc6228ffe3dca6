package agent

import (
	"errors"
	"slices"

	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// count has the packets of the plan's labels counted, and reports whether they are.
func (l *Loop) count(in *plan.Inputs, p *plan.Plan) (counting bool, problems problem.List) {
	if l.counters == nil {
		return false, nil
	}
	var labels []sr.Label
	for _, s := range p.SIDs {
		if s.Label != 0 && (s.Routed || s.Configured) {
			labels = append(labels, s.Label)
		}
	}
	var links []string
	if core := in.Config.Rules.Core; len(core) > 0 {
		links = append(slices.Clip(core), sr.Loopback)
	} else {
		problems.Add(problem.Warning(problem.Counters, "links", "packets are not counted: dataplane.core-interfaces does not say where they come in"))
	}
	auditing := l.audited.Equal(in.Now)
	if err := errors.Join(l.counters.Track(labels), l.counters.Attach(in.Kernel.Links, links, auditing)); err != nil {
		problems.Add(problem.Warning(problem.Counters, "program", "packets are not counted").Because(err))
	}
	return len(problems) == 0, problems
}

// enableInput lets labelled packets in from the core, and from nowhere else.
func (l *Loop) enableInput(p *plan.Plan) (problems problem.List) {
	byUs, err := l.fib.SwitchInput(p.Peering.Input, l.labels.Inputs())
	l.labels.SetInputs(byUs)
	problems.AddFailure(problem.Input, "sysctl", err)
	return problems
}
