package epe

import (
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// Subnets finds the link that a neighbor is on, in time that does not grow with
// the number of links.
type Subnets struct {
	links   map[subnet][]attachment
	lengths []int // longest first
}

type subnet struct {
	vrf    string
	prefix netip.Prefix
}

type attachment struct {
	link  string
	local netip.Addr
}

// NewSubnets indexes the links' addresses.
func NewSubnets(links map[string]sr.Link) Subnets {
	s := Subnets{links: map[subnet][]attachment{}}
	for _, link := range links {
		if link.Name == sr.Loopback || link.IsVRF {
			continue
		}
		for _, a := range link.Addresses {
			key := subnet{link.VRF, a.Subnet}
			s.links[key] = append(s.links[key], attachment{link.Name, a.Local})
			s.lengths = append(s.lengths, a.Subnet.Bits())
		}
	}
	slices.Sort(s.lengths)
	s.lengths = slices.Compact(s.lengths)
	slices.Reverse(s.lengths)
	return s
}

// Link returns the link that the session's neighbor is on, or "" if only a
// route lookup can tell.
func (s Subnets) Link(session *Session) string {
	if session.Interface != "" {
		return session.Interface
	}
	for _, bits := range s.lengths {
		prefix, _ := session.Address.Prefix(bits) // the zero Prefix, for the other family's lengths
		found := s.links[subnet{session.VRF, prefix}]
		if len(found) > 1 { // one subnet on several links: the session's own address may tell
			found = slices.DeleteFunc(slices.Clone(found), func(a attachment) bool { return a.local != session.Local })
			if len(found) != 1 {
				return ""
			}
		}
		if len(found) == 1 {
			return found[0].link
		}
	}
	return ""
}

// Targets returns the neighbors whose routes a plan needs.
func Targets(sessions []Session, subnets Subnets) []sr.Target {
	var targets []sr.Target
	for i := range sessions {
		if s := &sessions[i]; !s.Internal && s.Address.IsGlobalUnicast() && subnets.Link(s) == "" {
			targets = append(targets, sr.Target{VRF: s.VRF, Address: s.Address})
		}
	}
	return targets
}

// locate finds the next hops by which a peer is reached, dead ones too. If
// there are none it says why.
func (p *Plan) locate(peer *Peer, subnets Subnets) (why string) {
	if link := subnets.Link(peer.Session); link != "" {
		peer.Hops = []sr.NextHop{{Link: link, Gateway: peer.Address}}
		return ""
	}
	match := p.network.Matches[sr.Target{VRF: peer.VRF, Address: peer.Address}]
	switch {
	case !match.Prefix.IsValid() || match.Ours:
		return "the kernel has no route to it"
	case match.Prefix.Bits() == 0:
		return "it is reached only by a default route, so it is no exit of this router"
	case match.BGP:
		return "it is reached by a route learned from BGP, so it is no exit of this router"
	}
	for _, hop := range match.Hops {
		if slices.Contains(p.rules.Core, hop.Link) || hop.Link == sr.Loopback || hop.Push != "" {
			continue
		}
		// The kernel takes a gateway that is not on the link, and then drops
		// the traffic. So a multihop peer's own address is never a next hop.
		if hop.Gateway.IsValid() {
			peer.Multihop = true
		} else {
			hop.Gateway = peer.Address
		}
		peer.Hops = append(peer.Hops, hop)
	}
	if len(peer.Hops) == 0 {
		return "it is reached only through the core, so it is no exit of this router"
	}
	slices.SortFunc(peer.Hops, sr.NextHop.Compare)
	peer.Hops = slices.Compact(peer.Hops)
	return ""
}

// LocalAddress returns our address on the link of a next hop, if it has one in
// the gateway's subnet.
func (p *Plan) LocalAddress(hop sr.NextHop) netip.Addr {
	for _, a := range p.network.Links[hop.Link].Addresses {
		if a.Subnet.Contains(hop.Gateway) {
			return a.Local
		}
	}
	return netip.Addr{}
}
