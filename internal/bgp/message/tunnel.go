package message

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// Codes of RFC 9830 §2.4.
const (
	tunnelSRPolicy = 15

	subWeight         = 9
	subPreference     = 12
	subBindingSID     = 13
	subENLP           = 14
	subPriority       = 15
	subSRv6BindingSID = 20
	subSegmentList    = 128
	subPathName       = 129
	subPolicyName     = 130
)

// candidatePath builds a candidate path from the attributes; the caller adds its
// NLRI. A path that is malformed or meant for another headend is returned with
// the reason, so that the operator can see it.
func (d Decoder) candidatePath(a *attributes) policy.CandidatePath {
	path := policy.CandidatePath{
		Origin:     policy.FromBGP,
		Originator: policy.Originator{ASN: a.originAS, Address: cmp.Or(a.routeOrigin, a.rank.RouterID)},
		Preference: policy.DefaultPreference, Priority: policy.DefaultPriority,
		Controller: d.Controller, Rank: a.rank,
	}
	err := decodeTunnel(a.tunnel, &path)
	switch { // RFC 9830 §4.2.1 and §4.2.2
	case a.fault != "":
		path.Malformed = a.fault
	case err != nil:
		path.Malformed = err.Error()
	case len(a.targets) == 0 && !a.noAdvertise:
		path.Malformed = "it has neither a route target in IPv4 address form nor NO_ADVERTISE"
	case len(a.targets) > 0 && !slices.Contains(a.targets, d.LocalID):
		path.Unusable = fmt.Sprintf("its route target is %s, and our BGP Identifier is %s", a.targets[0], d.LocalID)
	case len(a.targets) == 0 && a.otherTargets:
		path.Unusable = "it has route targets, and none is our BGP Identifier"
	}
	return path
}

// decodeTunnel reads the Tunnel Encapsulation attribute into a path.
func decodeTunnel(attribute []byte, path *policy.CandidatePath) error {
	r := reader{rest: attribute}
	kind, value := r.u16(), r.bytes(int(r.u16()))
	switch {
	case len(attribute) == 0:
		return errors.New("it has no Tunnel Encapsulation attribute")
	case r.short:
		return errors.New("the tunnel TLV overruns its attribute")
	case kind != tunnelSRPolicy:
		return fmt.Errorf("its tunnel type is %d, and SR Policy is %d", kind, tunnelSRPolicy)
	case r.more():
		return errors.New("it has more than one tunnel TLV")
	}
	var seen [256]bool
	return subTLVs(value, func(kind uint8, value []byte) error {
		// Of the sub-TLVs that appear once, the first counts (RFC 9012 §13).
		if seen[kind] && kind != subSegmentList && kind != subSRv6BindingSID {
			return nil
		}
		seen[kind] = true
		return decodeSubTLV(kind, value, path)
	})
}

func subTLVs(data []byte, each func(kind uint8, value []byte) error) error {
	for r := (reader{rest: data}); r.more(); {
		kind, length := r.u8(), int(r.u8())
		if kind >= 128 {
			length = length<<8 | int(r.u8())
		}
		value := r.bytes(length)
		if r.short {
			return fmt.Errorf("sub-TLV %d overruns what holds it", kind)
		}
		if err := each(kind, value); err != nil {
			return err
		}
	}
	return nil
}

var subLengths = map[uint8][]int{
	subPreference: {6}, subBindingSID: {2, 6, 18}, subENLP: {3}, subPriority: {2}, subSRv6BindingSID: {18, 26},
}

func isValidLength(kind uint8, length int) bool {
	if lengths, fixed := subLengths[kind]; fixed {
		return slices.Contains(lengths, length)
	}
	startsWithReservedByte := kind == subSegmentList || kind == subPathName || kind == subPolicyName
	return length > 0 || !startsWithReservedByte
}

func decodeSubTLV(kind uint8, value []byte, path *policy.CandidatePath) error {
	if !isValidLength(kind, len(value)) {
		return fmt.Errorf("sub-TLV %d has length %d", kind, len(value))
	}
	r := reader{rest: value}
	switch kind {
	case subPreference:
		r.u16()
		path.Preference = r.u32()
	case subBindingSID, subSRv6BindingSID:
		flags := r.u16() >> 8
		path.SpecifiedOnly = path.SpecifiedOnly || flags&0x80 != 0
		path.DropUponInvalid = path.DropUponInvalid || flags&0x40 != 0
		if len(r.rest) == 4 {
			path.BindingSID = sr.Label(r.u32() >> 12)
		} else if r.more() {
			path.SRv6BindingSIDs = append(path.SRv6BindingSIDs, srv6SID(&r))
		}
	case subENLP:
		path.ENLP = policy.ENLP(value[2])
	case subPriority:
		path.Priority = value[0]
	case subPathName:
		path.Name = string(value[1:])
	case subPolicyName:
		path.PolicyName = string(value[1:])
	case subSegmentList:
		return decodeList(value[1:], path)
	case 6, 7:
		path.Notes = append(path.Notes, fmt.Sprintf("sub-TLV %d is ignored (RFC 9830 §2.3); old senders use 6 for the "+
			"preference and 7 for the binding SID, which are now 12 and 13", kind))
	case 1, 2, 4, 8, 9, 10, 11: // the rest of RFC 9012
		path.Notes = append(path.Notes, fmt.Sprintf("sub-TLV %d is ignored (RFC 9830 §2.3)", kind))
	default:
		path.Unusable = cmp.Or(path.Unusable, fmt.Sprintf("it has the unknown sub-TLV %d", kind))
	}
	return nil
}

// srv6SID reads a SID, and its behavior and structure if they follow.
func srv6SID(r *reader) policy.SRv6SID {
	sid := policy.SRv6SID{Address: r.addr(16)}
	if sid.HasStructure = r.more(); sid.HasStructure {
		sid.Behavior = uint16(r.u32() >> 16)
		sid.Structure = [4]uint8(r.bytes(4))
	}
	return sid
}

// segmentTypes gives the letter and the lengths of each segment sub-TLV
// (RFC 9830 §2.4.4.2, RFC 9831 §2).
var segmentTypes = map[uint8]struct {
	letter  policy.SegmentType
	lengths []int
}{
	1: {'A', []int{6}}, 13: {'B', []int{18, 26}}, 3: {'C', []int{6, 10}}, 4: {'D', []int{18, 22}},
	5: {'E', []int{10, 14}}, 6: {'F', []int{10, 14}}, 7: {'G', []int{42, 46}}, 8: {'H', []int{34, 38}},
	14: {'I', []int{18, 34, 42}}, 15: {'J', []int{42, 58, 66}}, 16: {'K', []int{34, 50, 58}},
}

func decodeList(data []byte, path *policy.CandidatePath) error {
	list, hasWeight := policy.SegmentList{Weight: 1}, false
	err := subTLVs(data, func(kind uint8, value []byte) error {
		format, isSegment := segmentTypes[kind]
		switch {
		case kind == subWeight && len(value) != 6, isSegment && !slices.Contains(format.lengths, len(value)):
			return fmt.Errorf("sub-TLV %d of a segment list has length %d", kind, len(value))
		case isSegment:
			list.Segments = append(list.Segments, decodeSegment(format.letter, &reader{rest: value}))
		case kind != subWeight:
			// To pass over it could leave a segment out, and send traffic astray.
			path.Unusable = cmp.Or(path.Unusable, fmt.Sprintf("a segment list has the unknown sub-TLV %d", kind))
		case !hasWeight:
			list.Weight, hasWeight = (&reader{rest: value[2:]}).u32(), true
		}
		return nil
	})
	path.Lists = append(path.Lists, list)
	return err
}

func decodeSegment(letter policy.SegmentType, r *reader) policy.Segment {
	flags, algorithm := r.u8(), r.u8()
	s := policy.Segment{Type: letter, Verify: flags&0x80 != 0}
	if flags&0x40 != 0 && (letter == 'C' || letter == 'D' || letter >= 'I') {
		s.HasAlgorithm, s.Algorithm = true, algorithm
	}
	switch letter {
	case 'C':
		s.Local = r.addr(4)
	case 'D', 'I':
		s.Local = r.addr(16)
	case 'E':
		s.LocalID, s.Local = r.u32(), r.addr(4)
	case 'F':
		s.Local, s.Remote = r.addr(4), r.addr(4)
	case 'G', 'J':
		s.LocalID, s.Local, s.RemoteID, s.Remote = r.u32(), r.addr(16), r.u32(), r.addr(16)
	case 'H', 'K':
		s.Local, s.Remote = r.addr(16), r.addr(16)
	}
	if r.more() && letter.IsSRv6() {
		s.SRv6 = srv6SID(r)
	} else if r.more() {
		s.HasLabel, s.Label = true, sr.Label(r.u32()>>12)
	}
	return s
}
