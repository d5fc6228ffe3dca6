package plan

import (
	"strings"

	"epe-agent/internal/alloc"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// planReservations frees the labels that nothing has wanted for labels.retain,
// and lists the unused ones that are left.
func (p *planner) planReservations() {
	retain := p.in.Config.Retain
	p.labels.Age(p.in.Now, p.in.Now.Sub(p.Started), retain, func(record *alloc.Record) bool {
		return p.Find(record.SID) != nil || p.isConfigured(record)
	})
	for record := range p.labels.Records() {
		if p.Find(record.SID) == nil {
			s := p.unused(record)
			if !record.UnusedSince.IsZero() {
				s.Until = record.UnusedSince.Add(retain)
			}
			p.add(s)
		}
	}
}

// isConfigured reports whether a label's owner still exists, though it may be down.
func (p *planner) isConfigured(record *alloc.Record) bool {
	switch {
	case record.Retired, record.IsSRv6() && !p.pool.Locator.Contains(record.IPv6):
		return false
	case record.Kind == sr.BindingSID:
		return p.Waiting || policy.Find(p.Policies, policy.KeyOf(record.Owner)) != nil
	default:
		return p.Peering.Configured(record.Claim())
	}
}

// unused returns the SID of a label that its owner does not use now.
func (p *planner) unused(record *alloc.Record) *SID {
	s := &SID{Claim: new(record.Claim()), SID: record.SID, Configured: p.isConfigured(record)}
	switch {
	case record.Kind == sr.Unknown:
		s.Why = "it was in the kernel and not in the store"
	case record.Retired:
		s.Why = "its owner has another " + strings.Fields(record.Noun())[0] + " now"
	case record.IsSRv6() && !p.pool.Locator.Contains(record.IPv6):
		s.Why = "it is not in srv6.locator"
	case p.usesOtherDataplane(s):
		s.Why = "the policy's active path is in the other dataplane"
	case record.Kind == sr.BindingSID && s.Configured:
		s.Why = "the policy has no valid path"
	case record.Kind == sr.BindingSID:
		s.Why = "the policy is gone"
	default:
		s.Why = p.Peering.WhyLost(*s.Claim)
	}
	return s
}

// usesOtherDataplane reports whether a SID is the binding SID of a policy that is up by a path of the other kind.
func (p *planner) usesOtherDataplane(s *SID) bool {
	if s.Owner.Kind != sr.BindingSID {
		return false
	}
	chosen := policy.Find(p.Policies, policy.KeyOf(s.Owner))
	return chosen != nil && chosen.Valid() && chosen.Active.SRv6 != s.IsSRv6()
}
