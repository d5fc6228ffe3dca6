package advertise

import (
	"cmp"
	"net/netip"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

// NextHops are those of a controller's labelled unicast routes.
type NextHops struct{ IPv4, IPv6 netip.Addr }

// NextHops fills in what the operator has left out from the headend address. IPv6
// routes have an IPv4 next hop in its mapped form, as over any IPv4 core (RFC 4798).
func (n Node) NextHops(given NextHops) NextHops {
	address := cmp.Or(given.IPv4, n.Headend)
	hops := NextHops{IPv4: address, IPv6: cmp.Or(given.IPv6, netip.AddrFrom16(address.As16()))}
	if address.Is6() { // an IPv4 route may have it only by RFC 8950, which we do not offer for this family
		hops.IPv4 = n.RouterID
	}
	return hops
}

// Unnamed returns, for each peer that a host route cannot name, the reason.
func (e Exits) Unnamed() map[*epe.Peer]string {
	reasons, first := map[*epe.Peer]string{}, make(map[netip.Addr]*epe.Peer, len(e.Plan.Peers))
	for i := range e.Plan.Peers {
		switch peer := &e.Plan.Peers[i]; {
		case peer.Node == nil:
		case peer.VRF != sr.DefaultVRF:
			reasons[peer] = "it is in a VRF, and a host route would be taken for one of the default VRF"
		case linkLocal(peer.Address):
			reasons[peer] = "its address is link-local, which means nothing to another router"
		case first[peer.Address] != nil:
			const shared = "another peer has the same address"
			reasons[peer], reasons[first[peer.Address]] = shared, shared
		default:
			first[peer.Address] = peer
		}
	}
	return reasons
}

// Labeled returns a controller's labelled unicast routes: the address of each
// peer, with its PeerNode label.
func (e Exits) Labeled(f Filter) sr.LabeledRoutes {
	if !f.LabeledUnicast {
		return nil
	}
	routes, unnamed, via := sr.LabeledRoutes{}, e.Unnamed(), e.Node.NextHops(f.NextHops)
	for i := range e.Plan.Peers {
		peer := &e.Plan.Peers[i]
		if peer.Node == nil || peer.Drained() || unnamed[peer] != "" || !f.includes(peer) {
			continue
		}
		route := sr.LabeledRoute{Label: e.Label(peer.Node).Value, NextHop: via.IPv4}
		if peer.Address.Is6() {
			route.NextHop = via.IPv6
		}
		if route.Label != 0 {
			routes[peer.Address] = route
		}
	}
	return routes
}
