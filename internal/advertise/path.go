package advertise

import (
	"net/netip"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// TLVs of RFC 9857.
const (
	tlvPathDescriptor = 554
	tlvBindingSID     = 1201
	tlvPathState      = 1202
	tlvPathName       = 1203
	tlvSegmentList    = 1205
	tlvSegment        = 1206
	tlvListMetric     = 1207
	tlvSRv6BindingSID = 1212
	tlvPolicyName     = 1213
	tlvListBandwidth  = 1216
	tlvListID         = 1217
)

// wireOrigins are the Protocol-Origin codes of RFC 9857 §4.
var wireOrigins = map[policy.Origin]uint8{policy.FromBGP: 2, policy.FromConfig: 3}

// A Binding is what became of a policy in the label store and the kernel.
type Binding struct {
	sr.SID // not set if the policy has no binding SID
	// Provisioned means that the kernel does as the active path says.
	Provisioned bool
	// Structure has the lengths of the parts of an SRv6 SID.
	Structure [4]uint8
}

// Paths appends the state of each of a policy's candidate paths. One whose
// segment lists would make it larger than limit is reported without them.
func (n Node) Paths(routes []Route, p *policy.Policy, b Binding, limit int) []Route {
	t := make(tlvs, 0, 256)
	for i := range p.Paths {
		path := &p.Paths[i]
		if !path.Candidate() {
			continue
		}
		n.pathNLRI(&t, path.CandidatePath)
		nlri := t.take()
		t.pathAttribute(p, path, b, true)
		if len(nlri)+len(t) > limit {
			t = t[:0]
			t.pathAttribute(p, path, b, false)
		}
		routes = append(routes, Route{nlri, t.take()})
	}
	return routes
}

func (n Node) pathNLRI(t *tlvs, path *policy.CandidatePath) {
	t.nlri(nlriCandidatePath, n.Instance, n, func() {
		t.tlv(tlvPathDescriptor, func() {
			t.u8(wireOrigins[path.Origin])
			t.flags8(path.Endpoint.Is6(), path.Originator.Address.Is6()) // E, O
			t.u16(0)
			t.addr(path.Endpoint)
			t.u32(uint32(path.Color), uint32(path.Originator.ASN))
			t.addr(path.Originator.Address)
			t.u32(path.Discriminator)
		})
	})
}

func (t *tlvs) pathAttribute(p *policy.Policy, path *policy.PathState, b Binding, whole bool) {
	chosen := p.Active == path
	active := chosen && b.Provisioned
	if !chosen { // only the active path has the policy's binding SID
		b.SID = sr.SID{}
	}
	if b.Label != 0 || path.BindingSID != 0 {
		t.tlv(tlvBindingSID, func() {
			unavailable := path.BindingSID != 0 && (path.SRv6 || path.Alert != "" || b.Label != 0 && b.Label != path.BindingSID)
			specified := b.Label != 0 && b.Label == path.BindingSID
			t.flags(false, b.Label != 0, unavailable, specified, b.Label != 0 && unavailable) // D, B, U, L, F
			t.u16(0)
			t.u32(uint32(b.Label)<<12, uint32(path.BindingSID)<<12)
		})
	}
	t.tlv(tlvPathState, func() {
		t.u8(path.Priority, 0)
		t.flags(path.Shutdown, active, p.Standby == path && b.Provisioned, true, path.HasValidList(), // S, A, B, E, V
			false, false, path.Origin == policy.FromBGP, path.DropUponInvalid, // O, D, C, I
			active && !p.Dropping && b.IsSet(), active && p.Dropping) // T, U
		t.u32(path.Preference)
	})
	t.text(tlvPathName, path.Name)
	if whole {
		t.constraints(path.Constraints, len(path.Lists) > 0 && path.Lists[0].IsSRv6())
		for i := range path.Lists {
			t.segmentList(&path.Lists[i], &path.Verdicts[i])
		}
	}
	t.srv6BindingSIDs(path, b, whole)
	t.text(tlvPolicyName, path.PolicyName)
}

func (t *tlvs) segmentList(list *policy.SegmentList, verdict *policy.ListState) {
	verified := !slices.ContainsFunc(verdict.Segments, func(s policy.SegmentState) bool { return s.Unverified })
	resolved := len(list.Segments) > 0 && !verdict.Unresolved
	faulty := verdict.Monitor != nil && verdict.Monitor.Fault
	t.tlv(tlvSegmentList, func() {
		t.flags(list.IsSRv6(), true, true, verified, resolved, false, false, false, faulty) // D, E, C, V, R, F, A, T, M
		t.u16(0)
		t.u32(0, list.Weight) // no topology or algorithm
		for i, s := range list.Segments {
			t.segment(s, verdict.Segments[i])
		}
		for _, m := range list.Metrics {
			t.tlv(tlvListMetric, func() {
				t.u8(m.Type)
				t.flags8(m.Margin != nil, m.AbsoluteMargin, m.Bound != nil, m.Value != nil) // M, A, B, V
				t.u16(0)
				t.u32(orZero(m.Margin), orZero(m.Bound), orZero(m.Value))
			})
		}
		if list.Bandwidth > 0 {
			t.bandwidth(tlvListBandwidth, list.Bandwidth)
		}
		if list.ID != 0 {
			t.numbers(tlvListID, list.ID)
		}
	})
}

// segment follows RFC 9857 §5.7.1. Its descriptors are not laid out like those
// of RFC 9831: an interface's identifier comes after its node.
func (t *tlvs) segment(s policy.Segment, verdict policy.SegmentState) {
	t.tlv(tlvSegment, func() {
		t.u8(uint8(s.Type-'A'+1), 0)
		present := verdict.HasLabel || s.SRv6.Address.IsValid()
		algorithm := s.HasAlgorithm && s.Type < 'J'                                                      // the descriptors of J and K have no room for it
		t.flags(present, present && !verdict.Named, !verdict.Unverified, !verdict.Unresolved, algorithm) // S, E, V, R, A
		switch {
		case !s.Type.IsSRv6():
			t.u32(uint32(verdict.Label) << 12)
		case present:
			t.addr(s.SRv6.Address)
		default:
			t.addr(netip.IPv6Unspecified())
		}
		switch s.Type {
		case 'A', 'B':
			t.u8(s.Algorithm)
		case 'C', 'D', 'I':
			t.u8(s.Algorithm)
			t.addr(s.Local)
		case 'E':
			t.addr(s.Local)
			t.u32(s.LocalID)
		case 'G', 'J':
			t.addr(s.Local)
			t.u32(s.LocalID)
			t.addr(s.Remote)
			t.u32(s.RemoteID)
		default:
			t.addr(s.Local)
			t.addr(s.Remote)
		}
		t.behaviorAndStructure(s.SRv6, s.Algorithm)
	})
}

func orZero[T any](p *T) (v T) {
	if p != nil {
		v = *p
	}
	return v
}
