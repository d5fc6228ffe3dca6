package plan

import (
	"fmt"

	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// planPolicies chooses each policy's path, and gives it its binding SID.
func (p *planner) planPolicies() {
	h := headend{planner: p}
	p.Policies = policy.Select(p.in.RIB.Entries, policy.Headend{
		Route: h.route, Named: h.named, Unavailable: h.unavailable, IGP: p.in.IGP,
		PopsNull: func(hop sr.NextHop) bool { return p.popsNull()[hop] },
		Bound:    func(key policy.Key) sr.Label { return p.labels.Label(key.Owner()) },
	})
	p.planWait()
	p.Steering = policy.Steer(p.in.RIB.Groups, p.Policies)
	sids := make([]SID, len(p.Policies))
	for i := range p.Policies {
		chosen := &p.Policies[i]
		p.reportAlerts(chosen)
		if chosen.Active != nil && !p.Waiting {
			p.bind(chosen, &sids[i])
		}
	}
}

// planWait decides whether the wait after a restart goes on. Until the
// controllers have sent their paths again, we know fewer than the kernel is
// forwarding by.
func (p *planner) planWait() {
	awaited, limit := p.in.RIB.Awaited, p.in.Config.PolicyWait
	deadline := p.Started.Add(limit)
	if p.Waiting && awaited == "" && p.in.Now.Before(deadline) && p.awaitIGP() {
		p.replanAt(deadline)
	} else if p.Waiting = p.Waiting && awaited != "" && p.in.Now.Before(deadline); p.Waiting {
		p.replanAt(deadline)
		p.Problems.Add(problem.Warning(problem.Policy, "restart",
			"policy routes stay as they were before the restart, until %s has sent End-of-RIB or %s have passed", awaited, limit))
	}
}

// reportAlerts warns of specified binding SIDs that are not available, where
// that has an effect: on the active path, or on one that takes no other.
func (p *planner) reportAlerts(chosen *policy.Policy) {
	for i := range chosen.Paths {
		path := &chosen.Paths[i]
		hasEffect := !path.Shutdown && (path == chosen.Active || path.SpecifiedOnly)
		if path.Alert != "" && hasEffect {
			subject := fmt.Sprintf("policy %s, path with preference %d", chosen.Key, path.Preference)
			p.Problems.Add(problem.Warning(problem.Conflict, subject, "%s: %s", subject, path.Alert))
		}
	}
}

// bind makes s the binding SID of a policy that has an active path.
func (p *planner) bind(chosen *policy.Policy, s *SID) {
	*s = SID{Claim: &sr.Claim{Owner: chosen.Owner(), Pin: chosen.BindingSID}, Policy: chosen}
	if chosen.Dropping {
		s.Why = "the policy is invalid, and drops its traffic"
		p.assign(s, nil)
	} else {
		p.assign(s, &sr.Route{Shares: chosen.Active.Shares, Backups: chosen.Standby()})
	}
	if chosen.BindingSID != s.Label { // another policy's list may begin with the new label
		chosen.BindingSID = s.Label
		p.replanAt(p.in.Now)
	}
}
