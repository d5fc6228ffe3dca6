package policy

import (
	"fmt"
	"slices"

	"epe-agent/internal/sr"
)

// A ListState is the verdict on a segment list.
type ListState struct {
	Why      string // why it is invalid, as the rest of a sentence about it
	Segments []SegmentState
	// Unresolved means that the list's first segment leads nowhere.
	Unresolved bool
	// Shares is where a valid list leads.
	Shares []sr.Share
	// Encap is set for an SRv6 list that has no fault but in where it leads.
	Encap sr.Encap
	// Monitor is nil unless the list is probed. Unprobed says why it is not, if a rule asks for that.
	Monitor  *Monitor
	Unprobed string
	History
}

// A SegmentState is the verdict on a segment.
type SegmentState struct {
	Label      sr.Label
	HasLabel   bool
	Named      bool // Label is that of the peer, prefix or link that the segment names, and not one that it carries
	Omitted    bool // the packet is already where the segment leads, so its label is not pushed
	Unresolved bool
	Unverified bool

	cause error // why the IGP did not resolve or verify it
}

func (l *ListState) fail(format string, args ...any) {
	if l.Why == "" {
		l.Why = fmt.Sprintf(format, args...)
	}
}

// validate judges a list, and returns its part of the policy's route.
func (s *selection) validate(list SegmentList, state *ListState) []sr.Share {
	state.Segments = make([]SegmentState, len(list.Segments))
	srv6 := false
	for i, segment := range list.Segments {
		state.Segments[i] = SegmentState{Label: segment.Label, HasLabel: segment.HasLabel, Unverified: segment.Verify}
		srv6 = srv6 || segment.Type.IsSRv6()
	}
	switch {
	case len(list.Segments) == 0:
		state.fail("is empty")
		return nil
	case list.Weight == 0:
		state.fail("has weight 0")
	}
	if srv6 {
		return s.validateSRv6(list, state)
	}

	s.resolveByIGP(list, state)
	shares, next := s.resolveFirst(list, state)
	state.Unresolved = shares == nil
	rest := make([]sr.Label, 0, sr.MaxStack)
	for i := next; i < len(list.Segments); i++ {
		if segment := &state.Segments[i]; !segment.HasLabel {
			segment.Unresolved = true
			state.fail("has the segment %s, which carries no SID and cannot be resolved%s", list.Segments[i], segment.because())
		} else if segment.Label != sr.ImplicitNull && !segment.Omitted {
			rest = append(rest, segment.Label)
		}
	}
	if at := slices.IndexFunc(state.Segments, func(s SegmentState) bool { return s.Unverified }); at >= 0 {
		state.fail("asks for the segment %s to be verified, and that fails%s", list.Segments[at], state.Segments[at].because())
	}
	if state.Why != "" {
		return nil
	}
	return push(shares, float64(list.Weight), sr.NewStack(rest...), state)
}

// resolveFirst follows the list's first segments until one leaves this router. It
// returns where that one leads, and the index of the segment after it.
func (s *selection) resolveFirst(list SegmentList, state *ListState) ([]sr.Share, int) {
	for i, segment := range list.Segments {
		verdict := &state.Segments[i]
		if segment.Type != 'A' { // our labels mean something only here, so only these segments can name them
			s.resolveOwnExit(segment, verdict)
		}
		if !verdict.HasLabel {
			return nil, i
		}
		if verdict.Label.IsNull() || verdict.Omitted {
			verdict.Unverified = verdict.Unverified && segment.Type != 'A'
			continue
		}
		shares, why := s.lookUp(verdict.Label.SID())
		if len(shares) == 0 {
			verdict.Unresolved = true
			state.fail("starts with label %d, which %s", verdict.Label, why)
			return nil, i + 1
		}
		verdict.Unverified = verdict.Unverified && segment.Type != 'A'
		if hop := shares[0].Hops[0]; len(shares) > 1 || hop != sr.Lookup(sr.DefaultVRF) {
			return shares, i + 1
		}
	}
	return []sr.Share{{Weight: 1, Hops: []sr.NextHop{sr.Lookup(sr.DefaultVRF)}}}, len(list.Segments)
}

// resolveOwnExit gives a segment our peering SID, if it names one.
func (s *selection) resolveOwnExit(segment Segment, verdict *SegmentState) {
	// A peer chooses its own router ID, so a SID from the IGP must outweigh that as one in the segment does.
	withSID := segment
	withSID.Label, withSID.HasLabel = verdict.Label, verdict.HasLabel
	ours := s.Named(withSID)
	if ours == 0 {
		return
	}
	*verdict = SegmentState{Label: ours, HasLabel: true, Named: !segment.HasLabel || segment.Label != ours}
	if verdict.Unverified = segment.Verify && segment.HasLabel && verdict.Named; verdict.Unverified {
		verdict.cause = fmt.Errorf("it names our peering SID %d", ours)
	}
}

// lookUp returns where a SID leads, or why it leads nowhere.
func (s *selection) lookUp(sid sr.SID) ([]sr.Share, string) {
	shares, known := s.routes[sid]
	if !known {
		shares = s.Route(sid)
		s.routes[sid] = shares
	}
	if len(shares) == 0 && s.repairing {
		shares = s.Repairing(sid)
	}
	if len(shares) > 0 {
		return shares, ""
	}
	if sid.IsSRv6() {
		return nil, s.SRv6.WhyNoRoute(sid.IPv6)
	}
	why := "is no peering SID that is up, no binding SID, and has no live route in the kernel"
	for _, p := range s.claimantsOf(sid) {
		s.choose(p)
		switch {
		case p.progress != finished:
			why = fmt.Sprintf("is the binding SID of %s and leads back to this policy", p.Key)
		case !p.Valid() || p.Repairing && !s.repairing:
			why = fmt.Sprintf("is the binding SID of %s, which is down", p.Key)
		case p.BindingSID == sid:
			return p.Active.Shares, ""
		}
	}
	return nil, why
}

// push returns the shares scaled to a weight, with more labels under their own.
func push(shares []sr.Share, weight float64, under sr.Stack, state *ListState) []sr.Share {
	pushed := scale(shares, weight, func(hop *sr.NextHop) {
		if hop.Push += under; hop.Push.Len() > sr.MaxStack {
			state.fail("would push %d labels, and the kernel takes at most %d", hop.Push.Len(), sr.MaxStack)
		}
	})
	if state.Why != "" {
		return nil
	}
	return pushed
}

// scale returns a copy of the shares with a total weight, and with a change to each next hop.
func scale(shares []sr.Share, weight float64, change func(*sr.NextHop)) []sr.Share {
	total := sr.TotalWeight(shares)
	scaled := make([]sr.Share, len(shares))
	for i, share := range shares {
		scaled[i] = sr.Share{Weight: weight * share.Weight / total, Hops: slices.Clone(share.Hops)}
		for k := range scaled[i].Hops {
			change(&scaled[i].Hops[k])
		}
	}
	return scaled
}
