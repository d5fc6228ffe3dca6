package epe

import (
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

type attachment struct {
	link, vrf string
	local     netip.Addr
}

// OnLink returns the link that each session's neighbor is on, or "" where only
// a route lookup can tell. Its cost for each does not grow with the number of links.
func OnLink(sessions []Session, links map[string]sr.Link) []string {
	subnets := map[netip.Prefix][]attachment{}
	var lengths []int
	for _, link := range links {
		for _, a := range link.Addresses {
			if !link.AddressOnly {
				subnets[a.Subnet] = append(subnets[a.Subnet], attachment{link.Name, link.VRF, a.Local})
				lengths = append(lengths, a.Subnet.Bits())
			}
		}
	}
	slices.Sort(lengths)
	lengths = slices.Compact(lengths)

	onLink := make([]string, len(sessions))
	for i := range sessions {
		s := &sessions[i]
		onLink[i] = s.Interface
		for k, found := len(lengths)-1, s.Interface != ""; k >= 0 && !found; k-- {
			if subnet, err := s.Address.Prefix(lengths[k]); err == nil {
				onLink[i], found = choose(subnets[subnet], s)
			}
		}
	}
	return onLink
}

// choose returns the one link of a session's VRF among those with a subnet, and
// whether there is any. Among several, the session's own address may tell.
func choose(attachments []attachment, s *Session) (link string, found bool) {
	var inVRF, withLocal []string
	for _, a := range attachments {
		if a.vrf == s.VRF && !slices.Contains(inVRF, a.link) {
			inVRF = append(inVRF, a.link)
		}
		if a.vrf == s.VRF && a.local == s.Local {
			withLocal = append(withLocal, a.link)
		}
	}
	if len(inVRF) == 1 {
		link = inVRF[0]
	} else if len(withLocal) == 1 {
		link = withLocal[0]
	}
	return link, len(inVRF) > 0
}

// Targets returns the neighbors whose routes a plan needs.
func Targets(sessions []Session, onLink []string) []sr.Target {
	var targets []sr.Target
	for i := range sessions {
		if s := &sessions[i]; !s.Internal && !s.Exit && onLink[i] == "" && s.Address.IsGlobalUnicast() {
			targets = append(targets, sr.Target{VRF: s.VRF, Address: s.Address})
		}
	}
	return targets
}

// locate finds the next hops by which a peer is reached, dead ones too. If
// there are none it says why.
func (p *Plan) locate(peer *Peer, link string) (why string) {
	if link != "" {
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
	case len(match.Hops) == 0:
		return "the kernel lists no next hop in the route to it"
	}
	for _, hop := range match.Hops {
		if slices.Contains(p.rules.Core, hop.Link) || p.network.Links[hop.Link].AddressOnly || hop.Push != "" {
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
