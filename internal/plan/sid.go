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

// A SID is a label and what it is for, or an owner that could get no label.
type SID struct {
	*sr.Claim
	Index   int // in Plan.SIDs
	Label   sr.Label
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
	if s.Label != 0 {
		p.ByLabel[s.Label] = s
	}
}

// openPool decides where new labels may come from. It keeps them clear of the
// labels in the kernel, the pins, and the binding SIDs that paths ask for.
func (p *planner) openPool(expected int) {
	for _, label := range p.in.Kernel.Ours {
		p.labels.Adopt(label)
	}
	p.labels.Expect(expected)
	specified, pins, foreign := map[sr.Label]bool{}, p.pins, p.in.Kernel.Foreign
	for _, entry := range p.in.RIB.Entries {
		if entry.Candidate() && p.in.Config.Range.Contains(entry.BindingSID) {
			specified[entry.BindingSID] = true
		}
	}
	p.pool = &alloc.Pool{
		Range:   p.in.Config.Range,
		Pinned:  func(label sr.Label) bool { return pins[label] || specified[label] },
		Foreign: func(label sr.Label) bool { _, held := foreign[label]; return held },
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
	if s.Label, err = p.labels.Assign(*s.Claim, p.pool); s.Label == 0 {
		s.Why = err.Error()
		if full := problem.Fault(problem.Labels, "range", "").Because(err); !slices.Contains(p.Problems, full) {
			p.Problems.Add(full)
		}
	} else if err != nil {
		p.Problems.Add(problem.Warning(problem.Conflict, s.Owner, "%s has label %d", s.Owner, s.Label).Because(err))
	}
	if s.Routed = s.Label != 0 && route != nil; s.Routed {
		s.Route = *route
	}
	s.Configured = true
	p.add(s)
}
