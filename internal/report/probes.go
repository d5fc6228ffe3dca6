package report

import (
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/status"
)

// reportProbes adds each segment list's probe to the policies' report.
func (p *Pass) reportProbes(policies []status.Policy, live Live) {
	if live.Probes == nil || len(p.planned().Probes) == 0 {
		return
	}
	stats := live.Probes()
	for n, r := range policies {
		for i, path := range p.Plan.Policies[n].Paths {
			for k, list := range path.Verdicts {
				if m := list.Monitor; m != nil {
					r.Paths[i].Lists[k].Probe = reportProbe(m, stats[m.ProbeKey])
				}
			}
		}
	}
}

func reportProbe(m *policy.Monitor, stats policy.ProbeStats) *status.Probe {
	r := &status.Probe{
		State: m.State.String(), Paused: m.Paused, Labels: m.Labels.String(), Encap: m.Encap.SIDs(), Discriminator: m.Discriminator, Source: m.Source, ReplyFrom: m.ReplyFrom,
		Sent: stats.Sent, Received: stats.Received, Failures: stats.Failures,
	}
	if m.State == policy.ProbeUp || m.State == policy.ProbeRecovering {
		r.RoundTrip = stats.RoundTrip
	}
	return r
}

// reportReflector returns nil if the reflector is off.
func (p *Pass) reportReflector(s policy.ReflectorStats) *status.Reflector {
	if !p.In.Config.SBFD.Reflect {
		return nil
	}
	return &status.Reflector{Answered: s.Answered, Unknown: s.Unknown, Refused: s.Refused, RateLimited: s.RateLimited, Unsent: s.Unsent}
}

// ReflectorProblems warns of good probes that have gone unanswered in the last
// minute: their headends may take that for a failure.
func ReflectorProblems(s policy.ReflectorStats, now time.Time) (problems problem.List) {
	if now.Sub(s.LastRateLimited) < time.Minute {
		problems.Add(problem.Warning(problem.Liveness, "max-rate", "S-BFD probes go unanswered, as more arrive than sbfd.max-rate allows").
			WithRemedy("raise it, or probe less often"))
	}
	if now.Sub(s.LastUnsent) < time.Minute {
		problems.Add(problem.Warning(problem.Liveness, "reply", "the S-BFD reply to %s cannot be sent", s.UnsentTo).
			WithRemedy("see that this router has a route to it, and an address of that family"))
	}
	return problems
}
