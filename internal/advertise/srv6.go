package advertise

import (
	"cmp"
	"net/netip"

	"epe-agent/internal/policy"
)

// Sub-TLVs of an SRv6 SID (RFC 9514 §7.1, §8).
const (
	tlvEndpointBehavior = 1250
	tlvSIDStructure     = 1252
)

// srv6BindingSIDs follows RFC 9857 §5.2. A path may specify several, and the headend
// binds one. The others are reported as unavailable, if there is room for them.
func (t *tlvs) srv6BindingSIDs(path *policy.PathState, b Binding, whole bool) {
	asked := path.SRv6BindingSID()
	bound := policy.SRv6SID{Address: b.IPv6, HasStructure: b.IsSRv6(), Behavior: policy.EndB6Encaps, Structure: b.Structure}
	if asked.Address == b.IPv6 && asked.HasStructure {
		bound.Structure = asked.Structure
	}
	if asked.Address.IsValid() || b.IsSRv6() {
		t.srv6BindingSID(bound, asked.Address, !path.SRv6 || path.Alert != "" || b.IsSRv6() && b.IPv6 != asked.Address)
	}
	for _, other := range path.SRv6BindingSIDs {
		if whole && other.Address != asked.Address && !other.Address.IsUnspecified() {
			t.srv6BindingSID(policy.SRv6SID{}, other.Address, true)
		}
	}
}

func (t *tlvs) srv6BindingSID(bound policy.SRv6SID, specified netip.Addr, unavailable bool) {
	t.tlv(tlvSRv6BindingSID, func() {
		allocated, unavailable := bound.Address.IsValid(), unavailable && specified.IsValid()
		t.flags(allocated, unavailable, allocated && unavailable) // B, U, F
		t.u16(0)
		t.addr(cmp.Or(bound.Address, netip.IPv6Unspecified()))
		t.addr(cmp.Or(specified, netip.IPv6Unspecified()))
		t.behaviorAndStructure(bound, 0)
	})
}

func (t *tlvs) behaviorAndStructure(sid policy.SRv6SID, algorithm uint8) {
	if !sid.HasStructure {
		return
	}
	t.tlv(tlvEndpointBehavior, func() {
		t.u16(sid.Behavior)
		t.u8(0, algorithm)
	})
	// A controller may have sent lengths that no receiver would take from us.
	if s := sid.Structure; int(s[0])+int(s[1])+int(s[2])+int(s[3]) <= 128 {
		t.tlv(tlvSIDStructure, func() { t.u8(s[:]...) })
	}
}
