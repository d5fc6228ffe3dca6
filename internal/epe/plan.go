package epe

import (
	"fmt"
	"slices"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// A Peer is a session and what the plan made of it.
type Peer struct {
	*Session
	Rule     *PeerRule
	Hops     []sr.NextHop // how it is reached, dead links included
	Multihop bool
	// Live are the hops that can carry traffic. If there are none, the peer is
	// no exit and Why says why.
	Live        []sr.NextHop
	Why         string
	WhyDrained  string // "" unless it is being emptied
	Node        *SID   // nil if PeerNode SIDs are off
	Adjacencies []*SID
	Sets        []Membership
}

func (p *Peer) uses(link string) bool {
	return slices.ContainsFunc(p.Hops, func(h sr.NextHop) bool { return h.Link == link })
}

// A SID is a peering segment that should exist.
type SID struct {
	sr.Claim
	Indexed    bool
	Drained    bool // its exit is being emptied
	WhyDrained string
	Weight     uint8
	Route      sr.Route
	Members    []Member     // of a PeerSet
	Sets       []Membership // of a PeerAdj
}

// A Membership is a place in a set.
type Membership struct {
	Set    *SID
	Weight uint8
}

// A Plan is every peering SID that should exist now.
type Plan struct {
	Peers    []Peer
	SIDs     []*SID
	Problems problem.List
	// Input are the interfaces on which MPLS input may be switched on.
	Input []string
	// InputUndecided are the core interfaces on which it must stay as it was.
	InputUndecided []string
	// Followed are the neighbors that are down and stand in the way of MPLS input,
	// so that a change to their configuration in FRR is urgent.
	Followed []*Session

	rules      Rules
	network    sr.Network
	neighbors  map[neighbor]*Peer
	shared     map[sr.Owner]*SID // adjacencies and sets, which several peers can lead to
	byAS       map[asInVRF][]alternate
	bySelector map[Selector][]alternate // filled as they are asked for
	lookups    map[string][]sr.NextHop  // likewise, by VRF
}

type neighbor struct{ vrf, name string }

var noRule PeerRule

// New works out the plan. OnLink is what the function of that name returned.
func New(rules Rules, sessions []Session, network sr.Network, onLink []string) *Plan {
	p := &Plan{
		Peers: make([]Peer, len(sessions)), SIDs: make([]*SID, 0, len(sessions)), rules: rules, network: network,
		neighbors: make(map[neighbor]*Peer, len(sessions)), shared: map[sr.Owner]*SID{},
		byAS: make(map[asInVRF][]alternate, len(sessions)), bySelector: map[Selector][]alternate{}, lookups: map[string][]sr.NextHop{},
	}
	for i := range sessions {
		peer := &p.Peers[i]
		peer.Session = &sessions[i]
		p.neighbors[neighbor{peer.VRF, peer.Neighbor}] = peer
		p.classify(peer, onLink[i])
	}
	p.checkRules()
	p.checkDrains()
	p.findAlternates()
	for i := range p.Peers {
		if peer := &p.Peers[i]; len(peer.Live) > 0 {
			p.addPeer(peer)
		}
	}
	if !rules.Off[sr.PeerSet] {
		for i := range rules.Sets {
			p.addSets(&rules.Sets[i])
		}
	}
	p.chooseInput()
	return p
}

// classify decides whether a peer is an exit.
func (p *Plan) classify(peer *Peer, link string) {
	unreachable := p.locate(peer, link)
	peer.Rule = p.ruleFor(peer)
	peer.WhyDrained = p.whyDrained(peer)
	isDown := func(h sr.NextHop) bool { return !p.network.Links[h.Link].Up }
	live := peer.Hops
	if slices.ContainsFunc(live, isDown) {
		live = slices.DeleteFunc(slices.Clone(live), isDown)
	}
	allLinksDown := len(peer.Hops) > 0 && len(live) == 0
	switch {
	case peer.Internal:
		peer.Why = "it is iBGP"
	case peer.Rule.Disabled:
		peer.Why = "the [[peer]] rule " + peer.Rule.Match.String() + " has enable = false"
	case peer.Exit && !peer.Up():
		peer.Why = peer.WhyDown
	case !peer.Up() && allLinksDown:
		peer.Why = "link " + peer.Hops[0].Link + " is down" // which is why its session is too
	case !peer.Up():
		peer.Why = "its BGP session is not established (FRR's state: " + peer.State + ")"
	case unreachable != "":
		peer.Why = unreachable
	case !peer.Address.IsValid():
		peer.Why = "FRR does not give its address"
	default:
		if peer.Live = live; allLinksDown {
			peer.Why = "link " + peer.Hops[0].Link + " is down"
		}
	}
}

func (p *Plan) ruleFor(peer *Peer) *PeerRule {
	for i := range p.rules.Peers {
		if p.rules.Peers[i].Match.Matches(peer) {
			return &p.rules.Peers[i]
		}
	}
	return &noRule
}

func (p *Plan) addPeer(peer *Peer) {
	rule := peer.Rule
	if !p.rules.Off[sr.PeerNode] {
		peer.Node = &SID{
			Claim: sr.Claim{Owner: peer.Owner(), Pin: rule.Pin.Label, Context: rule.context("")}, Indexed: rule.Pin.Indexed, Weight: rule.Weight,
			Route: sr.Route{Shares: []sr.Share{{Weight: 1, Hops: peer.Live}}, Backups: p.backups(peer, nil)},
		}
		peer.Node.drain(peer.WhyDrained)
		p.SIDs = append(p.SIDs, peer.Node)
	}
	wanted := peer.Multihop || len(rule.LinkPins) > 0
	if rule.Adjacency != nil {
		wanted = *rule.Adjacency
	}
	if wanted {
		for _, hop := range peer.Live {
			p.addAdjacency(peer, hop)
		}
	}
}

// addAdjacency returns the PeerAdj SID of a hop, making it if need be. It
// returns nil if PeerAdj SIDs are off.
func (p *Plan) addAdjacency(peer *Peer, hop sr.NextHop) *SID {
	if p.rules.Off[sr.PeerAdj] {
		return nil
	}
	owner := sr.Owner{Kind: sr.PeerAdj, VRF: peer.VRF, ASN: peer.ASN, Link: hop.Link, Address: hop.Gateway}
	sid := p.shared[owner]
	if sid == nil {
		sid = &SID{
			Claim: sr.Claim{Owner: owner, Context: peer.Rule.context(peer.Neighbor)}, Weight: peer.Rule.Weight,
			Route: sr.Route{Shares: []sr.Share{{Weight: 1, Hops: []sr.NextHop{hop}}}, Backups: p.backups(peer, &hop)},
		}
		sid.drain(peer.WhyDrained)
		p.shared[owner] = sid
		p.SIDs = append(p.SIDs, sid)
	} else if !peer.Drained() { // sessions may share an adjacency, and it stays while one of them does
		sid.drain("")
	}
	if pin, ok := peer.Rule.LinkPins[hop.Link]; ok {
		sid.Pin, sid.Indexed = pin.Label, pin.Indexed
	}
	if !slices.Contains(peer.Adjacencies, sid) {
		peer.Adjacencies = append(peer.Adjacencies, sid)
	}
	return sid
}

// Configured reports whether FRR or the rules still have what a label stands
// for, though it may be down.
func (p *Plan) Configured(claim sr.Claim) bool {
	if claim.Owner.Kind == sr.PeerSet {
		rule, asn := p.setRule(claim.Owner.Name)
		return rule != nil && (asn == 0 || slices.ContainsFunc(p.Peers, func(peer Peer) bool { return peer.ASN == asn }))
	}
	peer := p.peerOf(claim)
	return peer != nil && !peer.movedFrom(claim.Owner.ASN)
}

// movedFrom reports whether the peer is known to be in another AS now.
func (p *Peer) movedFrom(asn sr.ASN) bool { return (p.Established || p.Exit) && p.ASN != asn }

func (p *Plan) peerOf(claim sr.Claim) *Peer {
	if claim.Owner.Kind == sr.PeerAdj {
		return p.neighbors[neighbor{claim.Owner.VRF, claim.Via}]
	}
	return p.neighbors[neighbor{claim.Owner.VRF, claim.Owner.Neighbor}]
}

// WhyLost says why the plan has no SID for a label's owner.
func (p *Plan) WhyLost(claim sr.Claim) string {
	owner, peer := claim.Owner, p.peerOf(claim)
	switch {
	case p.rules.Off[owner.Kind]:
		return string(owner.Kind) + " SIDs are switched off"
	case owner.Kind == sr.PeerSet && p.shared[owner] != nil:
		return tooLarge
	case owner.Kind == sr.PeerSet && p.Configured(claim):
		return "no member is up"
	case peer == nil:
		return "it is no longer configured"
	case peer.movedFrom(owner.ASN):
		return fmt.Sprintf("the neighbor is now in AS%d", peer.ASN)
	case owner.Kind == sr.PeerAdj && !p.network.Links[owner.Link].Up:
		return "link " + owner.Link + " is down"
	case peer.Why != "":
		return peer.Why
	default:
		return "it is no longer an adjacency of " + peer.Neighbor
	}
}
