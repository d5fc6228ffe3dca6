package epe

import (
	"cmp"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// An alternate is a live next hop that can take another exit's traffic. Backups
// are made of these and of lookups, never of another label or backup, so they
// cannot loop.
type alternate struct {
	peer *Peer
	hop  sr.NextHop
}

type asInVRF struct {
	vrf string
	asn sr.ASN
}

// These bounds keep planning linear when thousands of peers share an AS. A few
// on each link leave room for other links, which are what survives a failure.
const (
	maxAlternates        = 16
	maxAlternatesPerLink = 4
)

func (p *Plan) findAlternates() {
	for i := range p.Peers {
		if peer := &p.Peers[i]; len(peer.Live) > 0 && !peer.Drained() {
			key := asInVRF{peer.VRF, peer.ASN}
			p.byAS[key] = addAlternates(p.byAS[key], peer)
		}
	}
}

func addAlternates(list []alternate, peer *Peer) []alternate {
	for _, hop := range peer.Live {
		onLink := 0
		for _, a := range list {
			if a.hop.Link == hop.Link {
				onLink++
			}
		}
		if len(list) < maxAlternates && onLink < maxAlternatesPerLink {
			list = append(list, alternate{peer, hop})
		}
	}
	return list
}

// selected returns the alternates that a selector names.
func (p *Plan) selected(s Selector) []alternate {
	list, known := p.bySelector[s]
	if !known {
		for i := range p.Peers {
			if s.Matches(&p.Peers[i]) && !p.Peers[i].Drained() {
				list = addAlternates(list, &p.Peers[i])
			}
		}
		p.bySelector[s] = list
	}
	return list
}

// backups returns the backups of a peer, or of its adjacency over one hop, in
// the order of RFC 9087 §3.6.
func (p *Plan) backups(peer *Peer, adjacency *sr.NextHop) [][]sr.NextHop {
	var tiers [][]sr.NextHop
	add := func(candidates []alternate, fit func(alternate) bool) {
		var hops []sr.NextHop
		for _, a := range candidates {
			if fit(a) && (adjacency == nil || a.hop != *adjacency) && !slices.Contains(hops, a.hop) {
				hops = append(hops, a.hop)
			}
		}
		if len(hops) > 0 {
			tiers = append(tiers, hops)
		}
	}
	// Another session to the same router over the same link is the same exit.
	isOtherExit := func(a alternate) bool {
		sameSession := a.peer.Neighbor == peer.Neighbor && a.peer.VRF == peer.VRF
		sameRouterAndLink := a.peer.RouterID == peer.RouterID && peer.uses(a.hop.Link)
		return !sameSession && !sameRouterAndLink && !slices.Contains(peer.Hops, a.hop)
	}
	switch backup := peer.Rule.Backup; backup.Mode {
	case BackupNone:
		return nil
	case BackupPeer:
		add(p.selected(backup.Peer), isOtherExit)
	case BackupAuto:
		if adjacency != nil {
			add(addAlternates(nil, peer), func(alternate) bool { return true })
		}
		add(p.byAS[asInVRF{peer.VRF, peer.ASN}], isOtherExit)
	case BackupLookup:
	}
	if p.lookups[peer.VRF] == nil {
		p.lookups[peer.VRF] = []sr.NextHop{sr.Lookup(peer.VRF)}
	}
	return append(tiers, p.lookups[peer.VRF])
}

func (p *Plan) setBackups(rule *SetRule, vrf string) [][]sr.NextHop {
	return p.backups(&Peer{Session: &Session{VRF: vrf}, Rule: &PeerRule{Backup: rule.Backup}}, nil)
}

// Lost returns the route for a label whose SID is not in the plan: nothing but
// backups. It needs only what the store holds, so it works after a restart too.
func (p *Plan) Lost(claim sr.Claim) sr.Route {
	owner := claim.Owner
	if owner.Kind == sr.PeerSet {
		rule, _ := p.setRule(owner.Name)
		if rule == nil {
			rule = &SetRule{}
		}
		return sr.Route{Backups: p.setBackups(rule, claim.Via)}
	}

	var adjacency *sr.NextHop
	name := owner.Neighbor
	if owner.Kind == sr.PeerAdj {
		adjacency, name = &sr.NextHop{Link: owner.Link, Gateway: owner.Address}, claim.Via
	}
	// The neighbor may be gone, be another network now, or have lost its link.
	// Describe the one that it was, so that its rule still applies.
	was := &Peer{Session: &Session{VRF: owner.VRF, Neighbor: name}}
	if peer := p.peerOf(claim); peer != nil {
		*was.Session, was.Hops = *peer.Session, peer.Hops
		if peer.ASN == owner.ASN {
			was.Live = peer.Live
		}
	} else if address, err := netip.ParseAddr(name); err == nil {
		was.Address = address.WithZone("")
	}
	was.ASN, was.Group, was.Interface = owner.ASN, cmp.Or(was.Group, claim.Group), cmp.Or(claim.Interface, was.Interface)
	was.Rule = p.ruleFor(was)
	return sr.Route{Backups: p.backups(was, adjacency)}
}
