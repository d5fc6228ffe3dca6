package sr

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// A SID is a segment identifier of either dataplane: an MPLS label, or an SRv6
// SID. The zero SID is none.
type SID struct {
	Label Label      `json:"label,omitempty"`
	IPv6  netip.Addr `json:"srv6_sid,omitzero"`
}

// SID returns the label as a SID.
func (l Label) SID() SID { return SID{Label: l} }

// IsSet reports whether s is a SID at all.
func (s SID) IsSet() bool { return s != SID{} }

// IsSRv6 reports whether the SID is an address.
func (s SID) IsSRv6() bool { return s.IPv6.IsValid() }

// Compare orders SIDs, with the labels first.
func (s SID) Compare(o SID) int { return cmp.Or(s.IPv6.Compare(o.IPv6), cmp.Compare(s.Label, o.Label)) }

func (s SID) String() string {
	if s.IsSRv6() {
		return s.IPv6.String()
	}
	return strconv.Itoa(int(s.Label))
}

// OrNone is String, but for the zero SID, which would read as explicit null.
func (s SID) OrNone() string {
	if !s.IsSet() {
		return "none"
	}
	return s.String()
}

// Noun returns the SID as a sentence names it: "label 16003" or "SID fc00::1".
func (s SID) Noun() string {
	if s.IsSRv6() {
		return "SID " + s.String()
	}
	return "label " + s.String()
}

// ParseSID reads a label or an SRv6 SID.
func ParseSID(text string) (SID, error) {
	text = strings.TrimSpace(text)
	if n, err := strconv.ParseUint(text, 10, 20); err == nil {
		return Label(n).SID(), nil
	}
	if a, err := netip.ParseAddr(text); err == nil && CanBeSID(a) {
		return SID{IPv6: a}, nil
	}
	return SID{}, fmt.Errorf("%q is not a label or an SRv6 SID: want a number from %d to %d, or an IPv6 address", text, MinLabel, MaxLabel)
}

// CanBeSID reports whether packets can be routed to an address as an SRv6 SID.
func CanBeSID(a netip.Addr) bool {
	return a.Is6() && !a.Is4In6() && a.Zone() == "" && a.IsGlobalUnicast()
}

// A Locator is the prefix that this router's SRv6 binding SIDs are in. A SID is
// the locator, a function of 16 bits, and zeros (RFC 8986 §3.1).
type Locator struct {
	netip.Prefix
	// NodeBits is the length of the locator's node part. The bits before it are its block.
	NodeBits int
}

// FunctionBits is the length of the function in a SID that the agent chooses.
const FunctionBits = 16

// SID returns the locator's SID with a function.
func (l Locator) SID(function uint16) SID {
	b := l.Addr().As16()
	for i := range FunctionBits {
		bit := l.Bits() + i
		b[bit/8] |= byte(function>>(FunctionBits-1-i)&1) << (7 - bit%8)
	}
	return SID{IPv6: netip.AddrFrom16(b)}
}

// Structure returns the lengths of the block, node, function and argument of one
// of the locator's SIDs. In a SID that someone else chose, the function may be longer.
func (l Locator) Structure(sid netip.Addr) [4]uint8 {
	function := FunctionBits
	if netip.PrefixFrom(sid, l.Bits()+FunctionBits).Masked().Addr() != sid {
		function = 128 - l.Bits()
	}
	return [4]uint8{uint8(l.Bits() - l.NodeBits), uint8(l.NodeBits), uint8(function), 0}
}
