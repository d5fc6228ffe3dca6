// Package epe works out which peering SIDs (RFC 9086) should exist, where each
// leads and what backs it up, from FRR's sessions, the kernel's links and the
// operator's rules. It does no I/O and knows no label but the pinned ones.
package epe

import (
	"fmt"
	"net/netip"
	"strings"

	"epe-agent/internal/sr"
)

// A Router is what bgpd says of itself.
type Router struct {
	ID        netip.Addr
	ASN       sr.ASN // the confederation's, if there is one
	MemberASN sr.ASN // 0 outside a confederation
	Sessions  []Session
	// GracefulShutdown lists the VRFs whose whole instances have graceful-shutdown.
	GracefulShutdown []string
}

// A Session is one BGP neighbor, up or not, or an Exit in the place of one.
type Session struct {
	VRF string
	// Neighbor is an address, a link-local address with its zone, or the
	// interface of an unnumbered neighbor.
	Neighbor    string
	Interface   string // known only for exits, and for link-local and unnumbered neighbors
	Address     netip.Addr
	Local       netip.Addr
	RouterID    netip.Addr
	ASN         sr.ASN
	Group       string
	Description string
	State       string // FRR's word for it
	Established bool
	Restarting  bool // down, but still forwarding under graceful restart
	Internal    bool
	Member      bool // in another member AS of our confederation
	// Unclassified says that FRR cannot tell yet whether the neighbor is an outsider.
	Unclassified bool
	// GracefulShutdown says that FRR has graceful-shutdown (RFC 8326) for the neighbor or its instance.
	GracefulShutdown bool
	// Exit says that it has no session. It counts as Established while it answers, and WhyDown says why it does not.
	Exit    bool
	WhyDown string
}

// Up reports whether the peer forwards what we send it.
func (s *Session) Up() bool { return s.Established || s.Restarting && s.ASN != 0 }

// Owner is the owner of the session's PeerNode label.
func (s *Session) Owner() sr.Owner {
	return sr.Owner{Kind: sr.PeerNode, VRF: s.VRF, Neighbor: s.Neighbor, ASN: s.ASN}
}

// A Selector matches the sessions that agree with all its non-zero fields.
type Selector struct {
	Prefix    netip.Prefix
	Interface string
	ASN       sr.ASN
	Group     string
	VRF       string
}

// Matches reports whether the selector matches the peer.
func (s Selector) Matches(p *Peer) bool {
	return (!s.Prefix.IsValid() || s.Prefix.Contains(p.Address)) &&
		(s.ASN == 0 || s.ASN == p.ASN) &&
		(s.Group == "" || s.Group == p.Group) &&
		(s.VRF == "" || s.VRF == p.VRF) &&
		(s.Interface == "" || s.Interface == p.Interface || p.uses(s.Interface))
}

// NamesOne reports whether the selector is narrow enough to carry a pin.
func (s Selector) NamesOne() bool { return s.Prefix.IsSingleIP() || s.Interface != "" }

func (s Selector) String() string {
	var parts []string
	add := func(key string, value any, set bool) {
		if set {
			parts = append(parts, fmt.Sprint(key, " = ", value))
		}
	}
	add("address", s.Prefix.Addr(), s.Prefix.IsSingleIP())
	add("prefix", s.Prefix, s.Prefix.IsValid() && !s.Prefix.IsSingleIP())
	add("interface", s.Interface, s.Interface != "")
	add("asn", s.ASN, s.ASN != 0)
	add("group", s.Group, s.Group != "")
	add("vrf", s.VRF, s.VRF != "")
	return "{" + strings.Join(parts, ", ") + "}"
}
