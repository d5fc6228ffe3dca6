package agent

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"epe-agent/internal/advertise"
	"epe-agent/internal/alloc"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// plan works out every label and its route. It touches nothing outside memory.
func (l *Loop) plan(p *pass) {
	p.plan = epe.New(p.config.Rules, p.sessions, sr.Network{Links: p.view.Links, Matches: p.matches}, p.onLink)
	for _, warning := range p.plan.Warnings {
		p.warn("%s", warning)
	}
	for _, fault := range p.plan.Faults {
		p.fault("%s", fault)
	}
	for _, label := range p.view.Ours {
		l.labels.Adopt(label)
	}
	pins, specified := p.config.Rules.Pins(), map[sr.Label]bool{}
	for _, entry := range p.entries {
		if entry.Candidate() && p.config.Range.Contains(entry.BindingSID) {
			specified[entry.BindingSID] = true
		}
	}
	pool := &alloc.Pool{
		Range:   p.config.Range,
		Pinned:  func(label sr.Label) bool { return pins[label] || specified[label] },
		Foreign: func(label sr.Label) bool { _, held := p.view.Foreign[label]; return held },
	}

	size := len(p.plan.SIDs) + len(p.entries)
	p.bySID, p.byLabel = make(map[*epe.SID]*segment, len(p.plan.SIDs)), make(map[sr.Label]*segment, size)
	l.labels.Expect(size)
	p.segments = make([]*segment, 0, size)
	segments := make([]segment, len(p.plan.SIDs))
	for i, sid := range p.plan.SIDs {
		segments[i] = segment{Claim: &sid.Claim, sid: sid}
		p.bySID[sid] = l.assign(p, &segments[i], pool, &sid.Route)
	}
	l.planLinks(p)
	l.planPolicies(p, pool, pins)
	l.planHolds(p)
	l.planReserved(p)
}

// assign gives a segment its label, and the route if there is one.
func (l *Loop) assign(p *pass, s *segment, pool *alloc.Pool, route *sr.Route) *segment {
	var err error
	if s.label, err = l.labels.Assign(*s.Claim, pool); s.label == 0 {
		s.why = err.Error()
		if full := sr.Printable(s.why); !slices.Contains(p.faults, full) {
			p.fault("%s", full)
		}
	} else if err != nil {
		p.conflicts++
		p.warn("%s has label %d: %v", s.Owner, s.label, err)
	}
	if s.routed = s.label != 0 && route != nil; s.routed {
		s.want = fib.Want{Label: s.label, Route: *route}
	}
	s.configured = true
	p.add(s)
	return s
}

// planLinks makes the Link NLRIs now, as their identifiers belong in the store.
func (l *Loop) planLinks(p *pass) {
	// While bgpd restarts it has no identity, and we keep the one it had.
	router, node := p.frr.Router, p.config.Node
	if router.ID.IsValid() && router.ASN != 0 {
		l.node = advertise.Node{RouterID: router.ID, ASN: router.ASN, MemberASN: router.MemberASN}
	}
	node.RouterID = cmp.Or(node.RouterID, l.node.RouterID, router.ID)
	node.ASN, node.MemberASN = cmp.Or(node.ASN, l.node.ASN, router.ASN), cmp.Or(node.MemberASN, l.node.MemberASN)
	node.Headend = cmp.Or(node.Headend, node.RouterID)

	p.exits = advertise.Exits{Node: node, Plan: p.plan, LinkID: l.labels.LinkID, Utilized: l.meter.Utilized}
	var refused map[*epe.SID]error
	p.links, refused = p.exits.Links()
	for sid, err := range refused {
		if errors.Is(err, advertise.ErrSameNLRI) {
			p.conflicts++
		}
		p.bySID[sid].why = "not advertised: " + err.Error()
		p.warn("%s is not advertised: %v", sid.Owner, err)
	}
}

// planHolds keeps labels that have lost their exit forwarding for backup-hold.
func (l *Loop) planHolds(p *pass) {
	lost := map[sr.Label]time.Time{}
	inKernel := map[sr.Label]bool{}
	for _, label := range p.view.Ours {
		if p.byLabel[label] == nil {
			lost[label], inKernel[label] = p.now, true
		}
	}
	maps.Copy(lost, l.lost)
	for label, since := range lost {
		record, reserved := l.labels.Record(label)
		until := since.Add(p.config.BackupHold)
		if p.byLabel[label] != nil || !reserved || !p.now.Before(until) && !inKernel[label] {
			delete(lost, label)
			continue
		}
		s := l.reserved(p, &record)
		s.want.Label, s.routed, s.until = label, p.now.Before(until), until
		switch successor := p.byLabel[l.labels.Label(record.Owner)]; {
		case record.Kind == sr.BindingSID && p.frozen:
			s.want.Keep, s.routed, s.until, s.why = true, true, time.Time{}, "kept from before the restart, until the controllers have spoken"
			delete(lost, label)
		case record.Kind == sr.Unknown:
			s.want.Keep = true
		case successor != nil && successor.live() && successor.routed:
			s.want.Route = successor.want.Route
		case record.Kind == sr.BindingSID: // a policy that is down has no backup
			s.routed = false
		default:
			s.want.Route = p.plan.Lost(record.Claim())
		}
		if !s.routed { // for good, even if backup-hold is raised
			s.until, lost[label] = time.Time{}, time.Time{}
		}
		p.wakeAt(s.until)
		p.add(s)
	}
	l.lost = lost
}

// planReserved ages the labels that nothing uses, and lists those that are left.
func (l *Loop) planReserved(p *pass) {
	l.labels.Age(p.now, p.now.Sub(l.started), p.config.Retain, func(record *alloc.Record) bool {
		return p.byLabel[record.Label] != nil || p.configured(record)
	})
	for record := range l.labels.Records() {
		if p.byLabel[record.Label] == nil {
			s := l.reserved(p, record)
			if !record.UnusedSince.IsZero() {
				s.until = record.UnusedSince.Add(p.config.Retain)
			}
			p.add(s)
		}
	}
}

func (p *pass) configured(record *alloc.Record) bool {
	switch {
	case record.Retired:
		return false
	case record.Kind == sr.BindingSID:
		return p.frozen || policy.Find(p.policies, policy.KeyOf(record.Owner)) != nil
	default:
		return p.plan.Configured(record.Claim())
	}
}

// reserved returns the segment of a label whose owner does not use it now.
func (l *Loop) reserved(p *pass, record *alloc.Record) *segment {
	s := &segment{Claim: new(record.Claim()), label: record.Label, configured: p.configured(record)}
	switch {
	case record.Kind == sr.Unknown:
		s.why = "it was in the kernel and not in the store"
	case record.Retired:
		s.why = "its owner has another label now"
	case record.Kind == sr.BindingSID && s.configured:
		s.why = "the policy has no valid path"
	case record.Kind == sr.BindingSID:
		s.why = "the policy is gone"
	default:
		s.why = p.plan.WhyLost(*s.Claim)
	}
	return s
}
