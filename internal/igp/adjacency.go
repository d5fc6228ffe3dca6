package igp

import (
	"fmt"
	"net/netip"
	"slices"
)

// adjacency finds the link between two addresses. FRR's IS-IS often advertises
// one of a link's addresses or neither, so what is missing is worked out from the
// routers that have the link's subnet.
func (p place) adjacency(local, remote netip.Addr) (SID, error) {
	from, to := p.ends(local, remote)
	if from == nil {
		return SID{}, absence{fmt.Errorf("%s knows of no router with that link", p.db.Protocol)}
	}
	var named, unnamed []Link
	for _, link := range from.Links {
		leadsThere := link.Remote == remote || !link.Remote.IsValid() && to != nil && p.db.farEnd(link) == to
		switch {
		case link.IPv6 != local.Is6() || !leadsThere || link.Local.IsValid() && link.Local != local:
		case link.Local.IsValid() || link.Remote.IsValid():
			named = append(named, link)
		default:
			unnamed = append(unnamed, link)
		}
	}
	if len(named) == 0 && len(unnamed) == 1 && sharedSubnets(from, to, local.Is6()) == 1 {
		named = unnamed
	}
	switch {
	case from.Isolated:
		return SID{}, fmt.Errorf("%s has lost every adjacency to %s", p.db.Protocol, from.Name)
	case len(named) == 0 && slices.ContainsFunc(from.Links, Link.lacksAddresses):
		return SID{}, fmt.Errorf("%s advertises no adjacency with those addresses; if it is up, "+
			"switch on \"mpls-te on\" here and there, and \"link-params\" on its interfaces", from.Name)
	case len(named) == 0 || len(named[0].SIDs) == 0:
		return SID{}, fmt.Errorf("%s advertises no Adjacency SID for that link", from.Name)
	case len(p.routers) > 0 && !slices.Equal(p.routers, []*Router{from}):
		return SID{}, fmt.Errorf("only %s has that link, and the label would be read by %s", from.Name, p)
	}
	return SID{Labels: named[0].SIDs}, nil
}

func (l Link) lacksAddresses() bool { return !l.Local.IsValid() && !l.Remote.IsValid() }

// ends returns the routers that have two addresses of one link, where that is known.
func (p place) ends(local, remote netip.Addr) (from, to *Router) {
	from, to = p.db.owners[local], p.db.owners[remote]
	if from != nil && to != nil {
		return from, to
	}
	var pair []*Router
	for bits := local.BitLen() - 1; bits > 0 && len(pair) == 0; bits-- {
		if subnet, _ := local.Prefix(bits); subnet.Contains(remote) {
			pair = p.db.subnets[subnet]
		}
	}
	if len(pair) != 2 {
		return from, to
	}
	if from == nil && to == nil && len(p.routers) == 1 { // a list can only use the link from where it stands
		from = p.routers[0]
	}
	switch {
	case from == pair[0] || to == pair[1]:
		return pair[0], pair[1]
	case from == pair[1] || to == pair[0]:
		return pair[1], pair[0]
	default:
		return p.db.owners[local], to
	}
}

// sharedSubnets counts the subnets of a family that two routers both have.
func sharedSubnets(a, b *Router, ipv6 bool) (n int) {
	for _, subnet := range a.Subnets {
		if subnet.Addr().Is6() == ipv6 && slices.Contains(b.Subnets, subnet) {
			n++
		}
	}
	return n
}
