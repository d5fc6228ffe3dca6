package plan

import (
	"slices"
	"time"

	"epe-agent/internal/alloc"
	"epe-agent/internal/epe"
	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// A SID is a label or an SRv6 SID and what it is for, or an owner that could get none.
type SID struct {
	*sr.Claim
	sr.SID
	Index   int            // in Plan.SIDs
	Peering *epe.SID       // set if it is a peering SID whose exit is up
	Policy  *policy.Policy // set if it is the binding SID of a policy that is up

	// Routed means that the label should be in the kernel, with Route.
	Routed bool
	Route  sr.Route
	// Keep means that whatever route the kernel has for it stays, in place of Route.
	Keep bool

	Why        string    // why it is not forwarding, or not advertised
	Until      time.Time // when its backup or its reservation ends
	Configured bool      // its owner still exists, though it may be down
}

// InUse reports whether the SID's owner is up.
func (s *SID) InUse() bool { return s.Peering != nil || s.Policy != nil }

// Pinned reports whether the SID is a peering SID with the label that a rule gives it.
func (s *SID) Pinned() bool { return s.Peering != nil && s.Label != 0 && s.Pin == s.Label }

func (p *planner) add(s *SID) {
	s.Index = len(p.SIDs)
	p.SIDs = append(p.SIDs, s)
	if s.IsSRv6() {
		p.bySRv6[s.IPv6] = s
	} else if s.IsSet() {
		p.ByLabel[s.Label] = s
	}
}

// Find returns what the plan has for a label or an SRv6 SID, or nil.
func (p *Plan) Find(sid sr.SID) *SID {
	if sid.IsSRv6() {
		return p.bySRv6[sid.IPv6]
	}
	return p.ByLabel[sid.Label]
}

// UsesLabels reports whether any label should have a route.
func (p *Plan) UsesLabels() bool {
	return slices.ContainsFunc(p.SIDs, func(s *SID) bool { return s.Routed && !s.IsSRv6() })
}

// openPool decides where new labels may come from. It keeps them clear of the
// labels in the kernel, the pins, and the binding SIDs that paths ask for.
func (p *planner) openPool(expected int) {
	for _, sid := range p.in.Kernel.Ours {
		p.labels.Adopt(sid)
	}
	p.labels.Expect(expected)
	specified, pins := map[sr.SID]bool{}, p.pins
	for _, entry := range p.in.RIB.Entries {
		if entry.Candidate() && p.in.Config.Range.Contains(entry.BindingSID) {
			specified[entry.BindingSID.SID()] = true
		}
		if sid := entry.SRv6BindingSID().Address; entry.Candidate() && sid.IsValid() {
			specified[sr.SID{IPv6: sid}] = true
		}
	}
	p.pool = &alloc.Pool{
		Range:   p.in.Config.Range,
		Locator: p.in.Config.SRv6.Locator,
		Pinned:  func(sid sr.SID) bool { return pins[sid.Label] || specified[sid] },
		Foreign: p.in.Kernel.IsForeign,
	}
}

func (p *planner) planPeeringSIDs() {
	sids := make([]SID, len(p.Peering.SIDs))
	for i, peering := range p.Peering.SIDs {
		sids[i] = SID{Claim: &peering.Claim, Peering: peering}
		p.ByPeering[peering] = &sids[i]
		p.assign(&sids[i], &peering.Route)
	}
}

// assign gives a SID its label, and its route if it has one, and adds it to the plan.
func (p *planner) assign(s *SID, route *sr.Route) {
	var err error
	if s.SID, err = p.labels.Assign(*s.Claim, p.pool); !s.IsSet() {
		s.Why = err.Error()
		if full := problem.Fault(problem.Labels, "range", "").Because(err); !slices.Contains(p.Problems, full) {
			p.Problems.Add(full)
		}
	} else if err != nil {
		p.Problems.Add(problem.Warning(problem.Conflict, s.Owner, "%s has %s", s.Owner, s.Noun()).Because(err))
	}
	if s.Routed = s.IsSet() && route != nil; s.Routed {
		s.Route = *route
	}
	s.Configured = true
	p.add(s)
}
