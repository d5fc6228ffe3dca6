package plan

import (
	"cmp"
	"fmt"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// planPolicies chooses each policy's path, and gives it its binding SID.
func (p *planner) planPolicies() {
	h, repairs, before := headend{planner: p}, p.newRepairs(), p.selected
	p.Policies = policy.Select(p.in.RIB.Entries, policy.Headend{
		Named: h.named, Unavailable: h.unavailable, IGP: p.in.IGP, Repairing: repairs.lastRoute,
		Route: func(sid sr.SID) []sr.Share {
			shares := h.route(sid)
			repairs.note(sid, shares)
			return shares
		},
		Bound:    func(key policy.Key, srv6 bool) sr.SID { return p.labels.Bound(key.Owner(), srv6, p.pool) },
		Previous: before, Probing: p.probing(), SRv6: h.srv6(),
		PopsNull: func(hop sr.NextHop) bool { return p.popsNull()[hop] },
	})
	p.planProbes()
	p.planWait()
	p.keepBindingSIDs()
	p.bindAll()
	p.reportRepairs()
	p.reportDropping()
	policy.CarryHistory(before, p.Policies, p.in.Now)
	p.selected, p.Steering = p.Policies, policy.Steer(p.in.RIB.Groups, p.Policies)
}

// bindAll gives the policies their binding SIDs. It takes them in the order of
// their priorities, which is the order in which the kernel gets their routes.
func (p *planner) bindAll() {
	ordered, sids := make([]*policy.Policy, len(p.Policies)), make([]SID, len(p.Policies))
	for i := range p.Policies {
		ordered[i] = &p.Policies[i]
	}
	slices.SortStableFunc(ordered, func(a, b *policy.Policy) int { return cmp.Compare(a.Priority, b.Priority) })
	for i, chosen := range ordered {
		p.reportAlerts(chosen)
		if chosen.Active != nil && !chosen.Waiting {
			p.reportUnshifted(chosen)
			p.bind(chosen, &sids[i])
			p.bindOtherDataplane(chosen)
		}
	}
}

// reportDropping warns of the policies that drop their traffic, as they were asked to.
func (p *planner) reportDropping() {
	if first, count := p.policiesWhere(func(chosen *policy.Policy) bool { return chosen.Dropping && !chosen.Waiting }); count > 0 {
		p.Problems.Add(problem.Warning(problem.Traffic, "drop-upon-invalid",
			"traffic is dropped by drop-upon-invalid, as no path is valid for %s", andOthers(first, count)).
			WithRemedy("epe-agent show policies gives the reasons"))
	}
}

// policiesWhere returns the first of the policies that pass a test, and their number.
func (p *planner) policiesWhere(test func(*policy.Policy) bool) (first policy.Key, count int) {
	for i := range p.Policies {
		if test(&p.Policies[i]) {
			if count++; count == 1 {
				first = p.Policies[i].Key
			}
		}
	}
	return first, count
}

func andOthers(first policy.Key, count int) string {
	if count == 1 {
		return "the policy " + first.String()
	}
	return fmt.Sprintf("%d policies, such as %s", count, first)
}

// reportUnshifted warns of an active path from a controller that looks as if its
// labels were not shifted into the top 20 bits of their field.
func (p *planner) reportUnshifted(chosen *policy.Policy) {
	if path := chosen.Active; path.Origin == policy.FromBGP && slices.ContainsFunc(path.Lists, policy.SegmentList.LooksUnshifted) {
		p.Problems.Add(problem.Warning(problem.Policy, chosen.Key,
			"policy %s has a segment list with label 3, or with only null labels, which lead nowhere but to a plain lookup", chosen.Key).
			WithRemedy("check that %s shifts each label by 12 bits, as 16003 otherwise arrives as 3", path.Controller))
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
	if chosen.Active.SRv6 && !p.pool.Locator.IsValid() {
		return
	}
	claim := &sr.Claim{Owner: chosen.Owner(), SRv6: chosen.Active.SRv6, Pin: chosen.BindingSID.Label, PinSRv6: chosen.BindingSID.IPv6}
	*s = SID{Claim: claim, Policy: chosen}
	if chosen.Dropping {
		s.Why = "the policy is invalid, and drops its traffic"
		p.assign(s, nil)
	} else {
		route := sr.Route{Shares: bindingShares(chosen.Active)}
		if standby := chosen.Standby; standby != nil && standby.SRv6 == chosen.Active.SRv6 {
			route.Backups = [][]sr.NextHop{sr.HopsOf(bindingShares(standby))}
		}
		p.assign(s, &route)
	}
	if chosen.BindingSID != s.SID { // another policy's list may begin with the new label
		chosen.BindingSID = s.SID
		p.replanAt(p.in.Now)
	}
}

// bindOtherDataplane is for a policy that has had a binding SID in the dataplane
// that its active path does not use. The kernel cannot lead a label into an SRv6
// list or the reverse, so that SID goes on by the best path of its own kind.
func (p *planner) bindOtherDataplane(chosen *policy.Policy) {
	path := chosen.BestIn(!chosen.Active.SRv6)
	if path == nil {
		return
	}
	if record, bound := p.labels.Record(p.labels.Bound(chosen.Owner(), path.SRv6, p.pool)); bound && p.Find(record.SID) == nil {
		s := p.unused(&record)
		s.Routed, s.Route = true, sr.Route{Shares: bindingShares(path)}
		p.add(s)
	}
}

// bindingShares returns a path's shares as a binding SID can use them: Linux has
// no reduced form of End.B6.Encaps.
func bindingShares(path *policy.PathState) []sr.Share {
	if !path.SRv6 {
		return path.Shares
	}
	shares := slices.Clone(path.Shares)
	for i := range shares {
		shares[i].Hops = slices.Clone(shares[i].Hops)
		for k, hop := range shares[i].Hops {
			shares[i].Hops[k].Encap = hop.Encap.Full()
		}
	}
	return shares
}
