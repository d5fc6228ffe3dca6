// Package policy is the SR Policy headend of RFC 9256: it validates the
// candidate paths that it is given, chooses each policy's active path, and says
// which prefixes are steered where. It does no I/O, and its result does not
// depend on the order in which its inputs arrived.
package policy

import (
	"cmp"
	"fmt"
	"net/netip"

	"epe-agent/internal/sr"
)

// A Key names a policy at this headend.
type Key struct {
	Color    sr.Color
	Endpoint netip.Addr
}

// Owner is the owner of the policy's binding SID.
func (k Key) Owner() sr.Owner {
	return sr.Owner{Kind: sr.BindingSID, Color: k.Color, Address: k.Endpoint}
}

// KeyOf returns the policy that owns a binding SID.
func KeyOf(o sr.Owner) Key { return Key{o.Color, o.Address} }

// Compare orders keys.
func (k Key) Compare(o Key) int {
	if k.Color != o.Color {
		return cmp.Compare(k.Color, o.Color)
	}
	return k.Endpoint.Compare(o.Endpoint)
}

func (k Key) String() string { return k.Owner().Subject() }

// An Origin says where a path came from. Its value is the tie-break of RFC 9256
// §2.3, which is not the code that RFC 9857 puts on the wire.
type Origin uint8

// The origins that this headend has.
const (
	FromBGP    Origin = 20
	FromConfig Origin = 30
)

// An Originator is the node that made a path (RFC 9256 §2.4).
type Originator struct {
	ASN     sr.ASN
	Address netip.Addr
}

// Compare orders originators as 160-bit numbers, with IPv4 in the lowest bits.
func (o Originator) Compare(p Originator) int {
	wide := func(a netip.Addr) netip.Addr {
		b := a.As16()
		if a.Is4() {
			b[10], b[11] = 0, 0
		}
		return netip.AddrFrom16(b)
	}
	return cmp.Or(cmp.Compare(o.ASN, p.ASN), wide(o.Address).Compare(wide(p.Address)))
}

// An ENLP says which unlabelled packets get an explicit null (RFC 9830 §2.4.5).
type ENLP uint8

// The values of ENLP that push a label. The others push none.
const (
	NullForIPv4 ENLP = 1
	NullForIPv6 ENLP = 2
	NullForBoth ENLP = 3
	NullForNone ENLP = 4
)

// Defaults of RFC 9256 §2.7 and §2.12.
const (
	DefaultPreference = 100
	DefaultPriority   = 128
)

// A CandidatePath is one way to carry a policy. It is not changed once made.
type CandidatePath struct {
	Key
	Origin        Origin
	Originator    Originator
	Discriminator uint32

	Name, PolicyName string
	Preference       uint32
	Priority         uint8
	BindingSID       sr.Label // 0 if none is specified
	SRv6BindingSIDs  []SRv6SID
	SpecifiedOnly    bool // the S flag: no other binding SID will do
	DropUponInvalid  bool // the I flag
	ENLP             ENLP
	Lists            []SegmentList
	Shutdown         bool
	Constraints      *Constraints

	// Of a path from BGP:
	Controller string
	Rank       Rank
	Malformed  string   // why it is treated as withdrawn
	Unusable   string   // why it is not for this headend
	Notes      []string // what was ignored in it
}

// Behaviors of an SRv6 binding SID (RFC 8986 §10.2).
const (
	EndB6Encaps    = 14
	opaqueBehavior = 0xFFFF // leaves the choice to the headend (RFC 9830 §2.4.4.2.4)
)

// Bindable reports whether the SID asks for no behavior but the one that Linux has for a binding SID.
func (s SRv6SID) Bindable() bool {
	return s.Behavior == 0 || s.Behavior == EndB6Encaps || s.Behavior == opaqueBehavior
}

// SRv6BindingSID returns the one of the path's SRv6 binding SIDs that the headend
// binds: the first that it can, or else the first. The address :: specifies none.
func (p *CandidatePath) SRv6BindingSID() (chosen SRv6SID) {
	for _, sid := range p.SRv6BindingSIDs {
		if !sid.Address.IsUnspecified() && (!chosen.Address.IsValid() || sid.Bindable() && !chosen.Bindable()) {
			chosen = sid
		}
	}
	return chosen
}

// A SegmentList is one weighted path through the network.
type SegmentList struct {
	Weight   uint32
	Segments []Segment

	// Stated in the configuration, and only reported:
	ID        uint32
	Bandwidth float64 // bit/s
	Metrics   []Metric
}

// IsSRv6 reports whether the list begins with an SRv6 segment.
func (l *SegmentList) IsSRv6() bool { return len(l.Segments) > 0 && l.Segments[0].Type.IsSRv6() }

// LooksUnshifted reports whether the list has implicit null, or nothing but null
// labels. A sender that puts a label in the low bits of its field makes such lists.
func (l SegmentList) LooksUnshifted() bool {
	nulls := 0
	for _, s := range l.Segments {
		if s.HasLabel && s.Label == sr.ImplicitNull {
			return true
		} else if s.HasLabel && s.Label.IsNull() {
			nulls++
		}
	}
	return nulls > 0 && nulls == len(l.Segments)
}

// A SegmentType is a letter from A to K (RFC 9256 §4).
type SegmentType byte

// IsSRv6 reports whether segments of the type stand for SRv6 SIDs.
func (t SegmentType) IsSRv6() bool { return t == 'B' || t >= 'I' }

// A Segment is one instruction in a list.
type Segment struct {
	Type     SegmentType
	Verify   bool
	HasLabel bool
	Label    sr.Label
	SRv6     SRv6SID

	HasAlgorithm bool
	Algorithm    uint8
	// Local is the node of types C, D, E and I, and the near end of the others.
	Local, Remote     netip.Addr
	LocalID, RemoteID uint32
}

// An SRv6SID is an SRv6 SID, if its Address is valid.
type SRv6SID struct {
	Address      netip.Addr
	HasStructure bool
	Behavior     uint16
	Structure    [4]uint8 // bits of locator block, locator node, function and argument
}

func (s Segment) String() string {
	var sid, descriptor string
	if s.HasLabel {
		sid = fmt.Sprint(s.Label)
	} else if s.SRv6.Address.IsValid() {
		sid = s.SRv6.Address.String()
	}
	switch s.Type {
	case 'A', 'B':
		return sid
	case 'C', 'D', 'I':
		descriptor = s.Local.String()
	case 'E':
		descriptor = fmt.Sprintf("%s#%d", s.Local, s.LocalID)
	case 'G', 'J':
		descriptor = fmt.Sprintf("%s#%d>%s#%d", s.Local, s.LocalID, s.Remote, s.RemoteID)
	default:
		descriptor = fmt.Sprintf("%s>%s", s.Local, s.Remote)
	}
	if sid != "" {
		sid = "=" + sid
	}
	return fmt.Sprintf("%c(%s)%s", s.Type, descriptor, sid)
}

// A Rank holds what BGP's decision process compares (RFC 4271 §9.1).
type Rank struct {
	LocalPref  uint32
	PathLength int
	Origin     uint8
	NeighborAS sr.ASN
	MED        uint32
	Internal   bool
	RouterID   netip.Addr // ORIGINATOR_ID, if there is one
	Clusters   int
}
