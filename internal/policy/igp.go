package policy

import (
	"errors"
	"fmt"
	"slices"

	"epe-agent/internal/igp"
	"epe-agent/internal/sr"
)

// NeedsIGP reports whether any of the paths has a segment that only the IGP's
// database can resolve or verify.
func NeedsIGP(entries []Entry) bool {
	for _, entry := range entries {
		if entry.Candidate() && slices.ContainsFunc(entry.Lists, SegmentList.needsIGP) {
			return true
		}
	}
	return false
}

func (l SegmentList) needsIGP() bool {
	for i, segment := range l.Segments {
		switch segment.Type {
		case 'C', 'D', 'F', 'H':
			if segment.Verify || !segment.HasLabel {
				return true
			}
		case 'A':
			if segment.Verify && i > 0 { // the kernel verifies a first label
				return true
			}
		}
	}
	return false
}

var errNoInterfaceIDs = errors.New("FRR's database has no interface identifiers")

// resolveByIGP finds the labels that a list's segments lack, and verifies those
// that ask for it (RFC 9256 §5.1). Where that fails, the verdict keeps the cause:
// the segment may yet turn out to name one of our own exits.
func (s *selection) resolveByIGP(list SegmentList, state *ListState) {
	if !list.needsIGP() {
		return
	}
	walk := s.IGP.Walk()
	for i, segment := range list.Segments {
		verdict := &state.Segments[i]
		if segment.Verify || !segment.HasLabel {
			sid, err := lookUpSID(walk, segment)
			if err == nil && segment.HasLabel && !slices.Contains(sid.Labels, segment.Label) {
				err = fmt.Errorf("its label in that place is %d", sid.Labels[0])
			}
			if verdict.cause = err; err == nil {
				verdict.Unverified, verdict.Omitted = false, sid.Arrived
			}
			if err == nil && !segment.HasLabel {
				verdict.Label, verdict.HasLabel, verdict.Named = sid.Labels[0], true, true
			}
		}
		if verdict.HasLabel {
			walk.Take(verdict.Label)
		} else {
			walk.Leave()
		}
	}
}

func lookUpSID(walk igp.Walk, segment Segment) (igp.SID, error) {
	switch segment.Type {
	case 'A':
		return igp.SID{Labels: []sr.Label{segment.Label}}, walk.Verify(segment.Label)
	case 'C', 'D':
		// Without an algorithm RFC 9256 §4 prefers strict SPF where it is
		// available, but FRR forwards by no SID of that algorithm.
		if !segment.HasAlgorithm {
			segment.Algorithm = 0
		}
		return walk.Prefix(segment.Local, segment.Algorithm)
	case 'F', 'H':
		return walk.Adjacency(segment.Local, segment.Remote)
	default:
		return igp.SID{}, errNoInterfaceIDs
	}
}

// because returns the end of a sentence about a segment that failed.
func (s SegmentState) because() string {
	if s.cause == nil {
		return ""
	}
	return ": " + s.cause.Error()
}

// LacksSID reports whether the IGP has failed to resolve or verify a segment in
// any of the policy's paths.
func (p Policy) LacksSID() bool {
	failed := func(s SegmentState) bool { return s.cause != nil && (s.Unverified || !s.HasLabel) }
	for i := range p.Paths {
		for _, list := range p.Paths[i].Verdicts {
			if slices.ContainsFunc(list.Segments, failed) {
				return true
			}
		}
	}
	return false
}
