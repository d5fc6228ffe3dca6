// Package advertise says what each controller is told in BGP-LS: it turns SIDs
// into Link NLRIs (RFC 9086) and candidate paths into their state (RFC 9857).
// It does no I/O. It is given only what the kernel has accepted.
package advertise

import (
	"encoding/binary"
	"math"
	"net/netip"

	"epe-agent/internal/sr"
)

// A tlvs is BGP-LS TLVs under construction.
type tlvs []byte

func (t *tlvs) u8(values ...uint8) { *t = append(*t, values...) }
func (t *tlvs) u16(v uint16)       { *t = binary.BigEndian.AppendUint16(*t, v) }
func (t *tlvs) addr(a netip.Addr)  { *t, _ = a.WithZone("").AppendBinary(*t) }
func (t *tlvs) u24(v uint32)       { t.u8(uint8(v>>16), uint8(v>>8), uint8(v)) }

func (t *tlvs) u32(values ...uint32) {
	for _, v := range values {
		*t = binary.BigEndian.AppendUint32(*t, v)
	}
}

// tlv appends a TLV whose value is what value appends.
func (t *tlvs) tlv(kind uint16, value func()) {
	t.u16(kind)
	t.u16(0)
	start := len(*t)
	value()
	binary.BigEndian.PutUint16((*t)[start-2:], uint16(len(*t)-start))
}

func (t *tlvs) numbers(kind uint16, values ...uint32) { t.tlv(kind, func() { t.u32(values...) }) }
func (t *tlvs) address(kind uint16, a netip.Addr)     { t.tlv(kind, func() { t.addr(a) }) }

// text appends a name, cut to the 255 bytes that every such TLV allows.
func (t *tlvs) text(kind uint16, s string) {
	if s != "" {
		t.tlv(kind, func() { *t = append(*t, s[:min(len(s), 255)]...) })
	}
}

// bandwidth appends bits per second in the wire's unit, bytes per second.
func (t *tlvs) bandwidth(kind uint16, bits float64) {
	t.numbers(kind, math.Float32bits(float32(bits/8)))
}

// flags appends 16 flags, the first as the highest bit.
func (t *tlvs) flags(set ...bool) { t.u16(bits(set...)) }

// flags8 appends 8 flags.
func (t *tlvs) flags8(set ...bool) { t.u8(uint8(bits(set...) >> 8)) }

func bits(set ...bool) (v uint16) {
	for i, on := range set {
		if on {
			v |= 0x8000 >> i
		}
	}
	return v
}

// take returns what was built, and starts again.
func (t *tlvs) take() string {
	s := string(*t)
	*t = (*t)[:0]
	return s
}

// NLRI types and Protocol-IDs.
const (
	nlriNode          = 1
	nlriLink          = 2
	nlriCandidatePath = 5

	protocolBGP            = 7
	protocolSegmentRouting = 9
)

// Node descriptors.
const (
	tlvLocalNode    = 256
	tlvRemoteNode   = 257
	tlvASN          = 512
	tlvRouterID     = 516
	tlvMemberASN    = 517
	tlvIPv4RouterID = 1028
	tlvIPv6RouterID = 1029
)

// A Node is this router as controllers see it.
type Node struct {
	RouterID  netip.Addr
	ASN       sr.ASN
	MemberASN sr.ASN // 0 outside a confederation
	Headend   netip.Addr
	// Instance is the BGP-LS Instance-ID, unless VRFInstances has one for a VRF.
	Instance     uint64
	VRFInstances map[string]uint64
	SRGB         sr.Range
}

func (n Node) instance(vrf string) uint64 {
	if id, ok := n.VRFInstances[vrf]; ok {
		return id
	}
	return n.Instance
}

// nlri appends an NLRI: its header, the local node, and what rest appends.
func (t *tlvs) nlri(kind uint16, instance uint64, n Node, rest func()) {
	t.tlv(kind, func() {
		if kind == nlriCandidatePath {
			t.u8(protocolSegmentRouting)
		} else {
			t.u8(protocolBGP)
		}
		t.u32(uint32(instance>>32), uint32(instance))
		t.tlv(tlvLocalNode, func() {
			t.node(n.ASN, n.RouterID, n.MemberASN)
			if kind == nlriCandidatePath && n.Headend.Is6() {
				t.address(tlvIPv6RouterID, n.Headend)
			} else if kind == nlriCandidatePath {
				t.address(tlvIPv4RouterID, n.Headend)
			}
		})
		rest()
	})
}

func (t *tlvs) node(asn sr.ASN, id netip.Addr, member sr.ASN) {
	t.numbers(tlvASN, uint32(asn))
	t.address(tlvRouterID, id)
	if member != 0 {
		t.numbers(tlvMemberASN, uint32(member))
	}
}
