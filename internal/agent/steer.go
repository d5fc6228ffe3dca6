package agent

import (
	"slices"

	"epe-agent/internal/fib"
	"epe-agent/internal/plan"
	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// steer points each group of prefixes where the plan says, and writes the
// prefixes that have changed.
func (l *Loop) steer(in *plan.Inputs, p *plan.Plan) plan.Steered {
	wants := fib.Wants{Groups: make([]fib.GroupWant, len(p.Steering)), Works: p.Works, SteeredOver: in.SRv6.Steered}
	for i, s := range p.Steering {
		want := &wants.Groups[i]
		if *want = (fib.GroupWant{Group: s.Group, Shares: s.Shares, Standby: s.Standby, Drop: s.Drop}); s.Policy != nil {
			want.Policy, want.DropIfLost = s.Policy.Key, s.Policy.DropsUponInvalid() != nil
		}
	}
	steered, err := l.fib.Steer(wants)
	if !p.Waiting {
		l.fib.ForgetCounts(func(key policy.Key) bool { return policy.Find(p.Policies, key) != nil })
	}
	return judgeSteering(steered, err)
}

// WritePrefixes writes prefixes that have changed within the groups of the last
// plan. It is what a busy BGP table mostly needs, and costs far less than a pass.
// It reports whether there are more to write, or else whether a pass is needed.
func (l *Loop) WritePrefixes() (more, needsPass bool) {
	if !l.hasPlan() {
		return false, false
	}
	pass := *l.last
	pass.Out.Steered = judgeSteering(l.fib.WritePrefixes())
	if !slices.Equal(pass.Out.Steered.Problems, l.last.Out.Steered.Problems) {
		return pass.Out.Steered.Backlog, true // which logs them, and tries again
	}
	l.last = &pass
	return pass.Out.Steered.Backlog, false
}

// judgeSteering adds the problems to what the kernel does with the prefixes.
func judgeSteering(steered sr.Steered, err error) plan.Steered {
	out := plan.Steered{Steered: steered}
	out.Problems.AddFailure(problem.Steering, "removing", err)
	var total sr.SteeredGroup
	failedGroups, refused := 0, 0
	for _, g := range steered.Groups {
		if g.Err != nil {
			if failedGroups++; failedGroups == 1 {
				total.Err = g.Err
			}
		}
		if refused += g.Refused; g.Refused > 0 {
			total.Refuse(g.FirstRefused, g.WhyRefused)
		}
	}
	if failedGroups > 0 {
		format := "%d groups of prefixes are not steered"
		if failedGroups == 1 {
			format = "%d group of prefixes is not steered"
		}
		out.Problems.Add(problem.Fault(problem.Steering, "groups", format, failedGroups).Because(total.Err).Retried())
	}
	if refused > 0 {
		format := "%d prefixes are not steered, such as %s"
		if refused == 1 {
			format = "%d prefix is not steered, %s"
		}
		out.Problems.Add(problem.Fault(problem.Steering, "prefixes", format, refused, total.Refusal()).Retried())
	}
	if steered.NoAnchor != nil {
		out.Problems.Add(problem.Warning(problem.Kernel, fib.AnchorLink, "recovery from a failed core link will be slow, as every steered prefix must then be written again").
			Because(steered.NoAnchor).WithRemedy("run: modprobe dummy"))
	}
	if steered.SplitAt > 0 {
		out.Problems.Add(problem.Warning(problem.Steering, "nexthop_compat_mode",
			"a change of path takes longer than it should: zebra has room to hear of %d routes at once, so prefixes are moved that many at a time", steered.SplitAt).
			WithRemedy("run: sysctl -w net.ipv4.nexthop_compat_mode=0"))
	}
	return out
}
