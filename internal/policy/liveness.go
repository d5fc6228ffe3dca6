package policy

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// Probing is what selection needs to know of S-BFD. With the zero value, no list is probed.
type Probing struct {
	Rules []ProbeRule
	// Verdicts lacks the probes that are yet to start. It is nil if none can be
	// sent, which says nothing of their paths, so the lists then stay in use.
	Verdicts map[ProbeKey]ProbeVerdict
	// Source4 and Source6 are not valid if this router has no address for replies to come to.
	Source4, Source6 netip.Addr
	// IsOurs reports whether a label is one of this router's peering or binding SIDs.
	IsOurs func(sr.Label) bool
}

// A Monitor is a segment list's probe, and what it has found.
type Monitor struct {
	Probe
	ProbeVerdict
	Exit bool // the discriminator is the list's last label
	// Awaited means that the list lacks nothing but its first reply.
	Awaited bool
	// Fault means that the list would be valid but for what the probe has found.
	// Dead is then where it would lead.
	Fault bool
	Dead  []sr.Share
}

// monitor judges a list by its probe, and returns its shares if it stays valid.
func (s *selection) monitor(path *PathState, list *ListState, shares []sr.Share) []sr.Share {
	at := slices.IndexFunc(s.Rules, func(rule ProbeRule) bool { return rule.Matches(path.Key) })
	if at < 0 || path.Shutdown || list.Why != "" && !list.Unresolved {
		return shares
	}
	probe, probed := s.probeFor(&s.Rules[at], path.Endpoint, list)
	if !probed {
		return shares
	}
	m := &Monitor{Probe: probe, ProbeVerdict: s.Verdicts[probe.ProbeKey], Exit: s.Rules[at].Exit && probe.IsLabelled()}
	switch list.Monitor = m; {
	case shares == nil, m.State.Alive(), s.Verdicts == nil:
	case m.State == ProbeRecovering && s.lastResort:
	case m.State == ProbePending && s.wasCarrying(path.Key, list): // it is the probe that is new, and not the list
	case m.State == ProbePending:
		m.Awaited, shares = true, nil
		list.fail("awaits its first S-BFD reply")
	default:
		m.Fault, m.Dead, shares = true, shares, nil
		list.fail("%s", m.fault())
	}
	return shares
}

// fault says what a probe has found, as the rest of a sentence about its list.
func (m *Monitor) fault() string {
	switch {
	case m.State == ProbeRecovering:
		return "has S-BFD replies again, and must be steady for " + m.HoldDown.String()
	case m.Stranger.IsValid():
		return "has S-BFD replies from " + m.Stranger.String() + ", and not from " + m.ReplyFrom.String()
	case m.AdminDown:
		return "leads to an S-BFD reflector that has gone out of service"
	case m.State == ProbeUnanswered:
		return "has never had an S-BFD reply"
	}
	return "has stopped getting S-BFD replies"
}

// probeFor returns the probe that a rule gives a list. A list that ends at this
// router or at one of its own exits needs none. If a list needs one and cannot
// have it, it stays in use, and Unprobed says why.
func (s *selection) probeFor(rule *ProbeRule, endpoint netip.Addr, list *ListState) (probe Probe, probed bool) {
	labels := s.farLabels(list)
	srv6 := list.Encap != ""
	if !srv6 && (len(labels) == 0 || len(labels) == 1 && s.IsOurs(labels[0])) {
		return Probe{}, false
	}
	probe = Probe{ProbeTimers: rule.ProbeTimers, ProbeKey: ProbeKey{Discriminator: rule.Discriminator, ReplyFrom: cmp.Or(rule.ReplyFrom, endpoint)}}
	if rule.Exit && !srv6 { // under its peering SID, the probe would go on to the peer
		last := len(labels) - 1
		probe.Discriminator, labels = uint32(labels[last]), trimNulls(labels[:last])
	} else if probe.Discriminator == 0 {
		probe.Discriminator = cmp.Or(DiscriminatorOf(endpoint), DiscriminatorOf(rule.ReplyFrom))
	}
	if probe.ReplyFrom.IsUnspecified() { // any family will do
		if probe.ReplyFrom = netip.IPv4Unspecified(); !s.Source4.IsValid() {
			probe.ReplyFrom = netip.IPv6Unspecified()
		}
	}
	if probe.Source = s.Source4; probe.ReplyFrom.Is6() {
		probe.Source = s.Source6
	}
	switch {
	case len(labels) == 0 && !srv6:
		list.Unprobed = "with exit = true, a list needs a label that leads to the endpoint before its peering SID"
	case probe.Discriminator == 0 && srv6:
		list.Unprobed = "its endpoint is no IPv4 address, so the [[sbfd.probe]] rule needs a discriminator"
	case probe.Discriminator == 0:
		list.Unprobed = "its endpoint is no IPv4 address, so the [[sbfd.probe]] rule needs a discriminator, or exit = true"
	case !probe.Source.IsValid():
		list.Unprobed = "this router has no address of the endpoint's family for the replies to come to"
	case srv6:
		probe.Encap, probe.OuterSource = list.Encap, cmp.Or(s.SRv6.Source, s.Source6)
		probe.Paused = len(s.routeNow(sr.SID{IPv6: list.Encap.At(0)})) == 0
		return probe, true
	default:
		probe.Labels, probe.Paused = sr.NewStack(labels...), len(s.routeNow(labels[0].SID())) == 0
		return probe, true
	}
	return Probe{}, false
}

// DiscriminatorOf returns the discriminator that stands for an IPv4 address, or 0.
func DiscriminatorOf(a netip.Addr) uint32 {
	if !a.Is4() {
		return 0
	}
	return binary.BigEndian.Uint32(a.AsSlice())
}

// farLabels returns a list's labels from the first that leaves this router, without
// explicit null at the end. It returns none if a segment has no label.
func (s *selection) farLabels(list *ListState) (labels []sr.Label) {
	for _, segment := range list.Segments {
		switch {
		case segment.Omitted || segment.HasLabel && segment.Label == sr.ImplicitNull:
		case !segment.HasLabel:
			return nil
		case len(labels) > 0 || !s.endsHere(segment.Label):
			labels = append(labels, segment.Label)
		}
	}
	if len(labels) > sr.MaxStack+1 { // the list could not be valid
		return nil
	}
	return trimNulls(labels)
}

func trimNulls(labels []sr.Label) []sr.Label {
	for len(labels) > 0 && labels[len(labels)-1].IsNull() {
		labels = labels[:len(labels)-1]
	}
	return labels
}

// endsHere reports whether a label only has this router look at the next.
func (s *selection) endsHere(label sr.Label) bool {
	if label.IsNull() {
		return true
	}
	shares := s.routeNow(label.SID())
	return len(shares) == 1 && shares[0].Hops[0] == sr.Lookup(sr.DefaultVRF)
}

// routeNow returns where a SID leads, whatever the IGP may be about to repair.
func (s *selection) routeNow(sid sr.SID) []sr.Share {
	defer func(repairing bool) { s.repairing = repairing }(s.repairing)
	s.repairing = false
	shares, _ := s.lookUp(sid)
	return shares
}

// previous returns what a policy was in the selection before. It is down if there was none.
func (s *selection) previous(key Key) *Policy {
	return cmp.Or(Find(s.Previous, key), &Policy{})
}

// wasCarrying reports whether a policy's traffic was on a list with the same SIDs.
func (s *selection) wasCarrying(key Key, list *ListState) bool {
	was := s.previous(key)
	return was.Valid() && slices.ContainsFunc(was.Active.Verdicts, func(old ListState) bool { return old.Why == "" && old.hasSameSIDs(list) })
}

func (l *ListState) hasSameSIDs(o *ListState) bool {
	return l.Encap.Full() == o.Encap.Full() && slices.EqualFunc(l.Segments, o.Segments, func(a, b SegmentState) bool { return a.Label == b.Label })
}

// AwaitsReply reports whether a first reply that is still to come may change how the policy forwards.
func (p *Policy) AwaitsReply() bool {
	for i := range p.Paths {
		path := &p.Paths[i]
		if path.awaitsReply() {
			return true
		}
		if path.Valid {
			break
		}
	}
	return false
}

func (p *PathState) awaitsReply() bool {
	return p.anyMonitor(func(m *Monitor) bool { return m.Awaited })
}

// anyMonitor reports whether the probe of any of the path's lists passes a test.
func (p *PathState) anyMonitor(is func(*Monitor) bool) bool {
	return slices.ContainsFunc(p.Verdicts, func(list ListState) bool { return list.Monitor != nil && is(list.Monitor) })
}

// keepOutgoing leaves a policy on a path that has just been replaced or withdrawn,
// until the path that should take over has had its first reply. The old path must
// still work. Without this, each change of a probed list would drop a round trip's traffic.
func (s *selection) keepOutgoing(p *Policy) {
	if len(s.Rules) == 0 || !p.AwaitsReply() || p.Active != nil && p.Active.awaitsReply() {
		return
	}
	was := s.previous(p.Key)
	isStillCandidate := func(path PathState) bool { return path.CandidatePath == was.Active.CandidatePath && path.Candidate() }
	if !was.Valid() || slices.ContainsFunc(p.Paths, isStillCandidate) {
		return
	}
	outgoing := &PathState{Entry: was.Active.Entry}
	s.repairing = false // a path on its way out is not worth waiting for
	s.evaluate(outgoing)
	if s.checkBindingSID(p, outgoing); outgoing.Valid {
		p.Active, p.Standby, p.Outgoing, p.Repairing = outgoing, p.Active, true, false
	}
}

// avoidDropping looks for a way to spare a policy its drop-upon-invalid. A list
// that has replies again is better than none, however unsteady. And traffic that
// plain routing is delivering is not dropped before the first probe has had its chance.
func (s *selection) avoidDropping(p *Policy) (avoided bool) {
	isRecovering := func(path PathState) bool {
		return path.anyMonitor(func(m *Monitor) bool { return m.State == ProbeRecovering })
	}
	if slices.ContainsFunc(p.Paths, isRecovering) {
		s.leniency = leniency{lastResort: true}
		s.activate(p)
	}
	return p.Active != nil || p.AwaitsReply() && s.previous(p.Key).Active == nil
}

// Monitors yields the probe of each of the policy's lists that has one.
func (p *Policy) Monitors(yield func(*Monitor) bool) {
	each := func(path *PathState) bool { return !path.anyMonitor(func(m *Monitor) bool { return !yield(m) }) }
	for i := range p.Paths {
		if !each(&p.Paths[i]) {
			return
		}
	}
	if p.Outgoing {
		each(p.Active)
	}
}
