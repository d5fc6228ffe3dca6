package sr

import (
	"fmt"
	"net/netip"
)

// A Kind is what a label stands for.
type Kind string

// The kinds of label.
const (
	PeerNode   Kind = "peer-node"
	PeerAdj    Kind = "peer-adj"
	PeerSet    Kind = "peer-set"
	BindingSID Kind = "binding-sid"
	// Unknown is the kind of a label that was found in the kernel under the
	// agent's protocol, with no record in the store.
	Unknown Kind = "unknown"
)

// An Owner is what a label belongs to. It holds nothing that a reboot or a
// replaced router would change: no ifindex and no router ID.
type Owner struct {
	Kind     Kind       `json:"kind"`
	VRF      string     `json:"vrf,omitempty"`
	Neighbor string     `json:"neighbor,omitempty"` // PeerNode: an address, or an interface's name
	ASN      ASN        `json:"asn,omitempty"`      // PeerNode and PeerAdj
	Link     string     `json:"link,omitempty"`     // PeerAdj
	Address  netip.Addr `json:"address,omitzero"`   // PeerAdj: the gateway; BindingSID: the endpoint
	Name     string     `json:"name,omitempty"`     // PeerSet
	Color    Color      `json:"color,omitempty"`    // BindingSID
}

// Subject names the owner among those of its kind.
func (o Owner) Subject() string {
	switch o.Kind {
	case PeerNode:
		return o.Neighbor
	case PeerAdj:
		return o.Address.String() + "%" + o.Link
	case BindingSID:
		return fmt.Sprintf("color %d to %s", o.Color, o.Address)
	default:
		return o.Name
	}
}

func (o Owner) String() string {
	if o.Kind == Unknown {
		return "an owner that the store does not know"
	}
	text := string(o.Kind) + " " + o.Subject()
	if o.ASN != 0 {
		text += fmt.Sprintf(" AS%d", o.ASN)
	}
	if o.VRF != "" && o.VRF != DefaultVRF {
		text += " vrf " + o.VRF
	}
	return text
}

// A Claim is an owner's request for a label.
type Claim struct {
	Owner Owner
	Pin   Label // the label that it must have, or 0 for any
	// SRv6 asks for an SRv6 SID in place of a label. PinSRv6 is then its pin.
	SRv6    bool
	PinSRv6 netip.Addr
	Context
}

// Wanted returns the SID that the claim is pinned to, if there is one.
func (c Claim) Wanted() SID { return SID{c.Pin, c.PinSRv6} }

// A Context is what the store keeps beside an owner, so that its backup can be
// worked out after its exit is gone.
type Context struct {
	// Via is the neighbor that an adjacency leads to, or the VRF of a set.
	Via string `json:"via,omitempty"`
	// Group and Interface are what made the peer's rule match.
	Group     string `json:"group,omitempty"`
	Interface string `json:"interface,omitempty"`
}
