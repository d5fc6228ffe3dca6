package policy

import (
	"errors"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// SRv6 is what selection needs to know of that dataplane. With the zero value, no SRv6 list is valid.
type SRv6 struct {
	Enable  bool
	Reduced bool
	Source  netip.Addr // not valid where the kernel chooses
	// Obstacle says why no list can forward though SRv6 is enabled, if that is so.
	Obstacle string
	// WhyNoRoute says why a first SID leads nowhere, as the rest of a sentence about it.
	WhyNoRoute func(netip.Addr) string
}

// FirstSIDs returns the SIDs that the paths' SRv6 lists begin with, in no order.
func FirstSIDs(entries []Entry) (sids []netip.Addr) {
	for _, entry := range entries {
		for i := range entry.Lists {
			if list := &entry.Lists[i]; list.IsSRv6() && entry.Candidate() && sr.CanBeSID(list.Segments[0].SRv6.Address) {
				sids = append(sids, list.Segments[0].SRv6.Address)
			}
		}
	}
	return sids
}

// dataplanes reports which dataplanes the path's lists belong to.
func (p *CandidatePath) dataplanes() (mpls, srv6 bool) {
	for i := range p.Lists {
		if list := &p.Lists[i]; list.IsSRv6() {
			srv6 = true
		} else if len(list.Segments) > 0 {
			mpls = true
		}
	}
	return mpls, srv6
}

var errNoSRv6Database = errors.New("the agent has no database of other routers' SRv6 SIDs")

// validateSRv6 judges a list that has SRv6 segments. Its SIDs go into the packet
// as they are given, so one that holds several compressed SIDs needs no knowledge of that.
func (s *selection) validateSRv6(list SegmentList, state *ListState) []sr.Share {
	sids := make([]netip.Addr, len(list.Segments))
	for i, segment := range list.Segments {
		sids[i] = segment.SRv6.Address
		state.Segments[i].Unresolved = i == 0 || !segment.HasLabel && !sids[i].IsValid()
	}
	state.Unresolved = true
	switch unnamed := slices.IndexFunc(sids, func(sid netip.Addr) bool { return !sid.IsValid() || sid.IsUnspecified() }); {
	case slices.ContainsFunc(list.Segments, func(s Segment) bool { return !s.Type.IsSRv6() }):
		state.fail("mixes MPLS and SRv6 segments")
		return nil
	case !s.SRv6.Enable:
		state.fail("is SRv6, and srv6.enable is false")
		return nil
	case s.SRv6.Obstacle != "":
		state.fail("is SRv6, and %s", s.SRv6.Obstacle)
		return nil
	case unnamed >= 0:
		state.fail("has the segment %s, which carries no SID and cannot be resolved: %v", list.Segments[unnamed], errNoSRv6Database)
	case len(sids) > sr.MaxSegments:
		state.fail("has %d SIDs, and a Segment Routing Header takes at most %d", len(sids), sr.MaxSegments)
	}
	if !sr.CanBeSID(sids[0]) {
		state.fail("starts with %s, which is no IPv6 address that can be routed", sids[0])
		return nil
	}

	shares, why := s.lookUp(sr.SID{IPv6: sids[0]})
	first := &state.Segments[0]
	if len(shares) > 0 { // its route is all that can verify a plain SID
		state.Unresolved, first.Unresolved, first.Unverified = false, false, first.Unverified && list.Segments[0].Type != 'B'
	}
	if at := slices.IndexFunc(state.Segments, func(s SegmentState) bool { return s.Unverified }); at >= 0 && len(shares) > 0 {
		state.fail("asks for the segment %s to be verified, and that fails: %v", list.Segments[at], errNoSRv6Database)
	}
	if state.Why != "" {
		return nil
	}
	if state.Encap = sr.NewEncap(s.SRv6.Reduced, sids...); len(shares) == 0 {
		state.fail("starts with SID %s, which %s", sids[0], why)
		return nil
	}
	return scale(shares, float64(list.Weight), func(hop *sr.NextHop) { hop.Encap = state.Encap })
}
