package epe

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// A Member is a peer in a set, or one of its adjacencies.
type Member struct {
	Peer   *Peer
	Link   string // "" for the whole peer
	Weight uint8
	Hops   []sr.NextHop
}

func (m Member) String() string {
	if m.Link != "" {
		return m.Peer.Neighbor + " on " + m.Link
	}
	return m.Peer.Neighbor
}

// perASNMark joins a set's name to the AS number, in a set made for each AS.
const perASNMark = "/AS"

const tooLarge = "it has more next hops than the kernel takes in one route (169, or 127 with an IPv6 gateway)"

func (p *Plan) addSets(rule *SetRule) {
	var sets []*SID
	for i := range p.Peers {
		peer := &p.Peers[i]
		members := membersOf(rule, peer)
		if len(members) == 0 {
			continue
		}
		owner := sr.Owner{Kind: sr.PeerSet, Name: rule.Name}
		if rule.PerASN {
			owner.Name += fmt.Sprint(perASNMark, peer.ASN)
		}
		set := p.shared[owner]
		if set == nil {
			set = &SID{Claim: sr.Claim{Owner: owner, Pin: rule.Pin.Label}, Indexed: rule.Pin.Indexed}
			p.shared[owner] = set
			sets = append(sets, set)
		}
		set.Members = append(set.Members, members...)
	}
	for _, set := range sets {
		p.dropDrained(set)
		if p.weigh(set, rule); !sr.Fits(set.Route.Shares) {
			p.Problems.Add(problem.Warning(problem.Configuration, set.Owner, "set %s has no SID: %s", set.Owner.Name, tooLarge).WithRemedy("split it"))
			continue
		}
		for _, m := range set.Members {
			p.join(set, m)
		}
		set.Via = p.setVRF(set)
		set.Route.Sticky, set.Route.Backups = true, p.setBackups(rule, set.Via)
		p.SIDs = append(p.SIDs, set)
	}
}

// membersOf returns the places that a peer has in a set. For the whole peer
// and for each of its links, the first rule that matches decides.
func membersOf(rule *SetRule, peer *Peer) (members []Member) {
	for _, m := range rule.Members {
		taken := slices.ContainsFunc(members, func(o Member) bool { return o.Link == "" || m.Link == "" || o.Link == m.Link })
		if taken || len(peer.Live) == 0 || !m.Match.Matches(peer) {
			continue
		}
		hops := slices.DeleteFunc(slices.Clone(peer.Live), func(h sr.NextHop) bool { return m.Link != "" && h.Link != m.Link })
		if len(hops) > 0 {
			members = append(members, Member{Peer: peer, Link: m.Link, Weight: m.Weight, Hops: hops})
		}
	}
	return members
}

// weigh gives the set its shares.
func (p *Plan) weigh(set *SID, rule *SetRule) {
	weights := make([]float64, len(set.Members))
	if rule.ByBandwidth {
		for i, m := range set.Members {
			for _, link := range Links(m.Hops) {
				weights[i] += p.rules.Bandwidth(p.network.Links[link])
			}
		}
	}
	unknown := slices.Index(weights, 0)
	if rule.ByBandwidth && unknown >= 0 {
		p.Problems.Add(problem.Warning(problem.Configuration, set.Owner.Name+" weights",
			"set %s uses its members' weights, because the bandwidth of %s is unknown", set.Owner.Name, set.Members[unknown]).
			WithRemedy("state it in a [[link]]"))
	}
	most := slices.Max(weights)
	for i := range set.Members {
		m := &set.Members[i]
		if unknown >= 0 {
			weights[i] = float64(m.Weight)
		} else { // the wire has one byte for a weight; the route keeps the exact ratio
			m.Weight = uint8(max(1, math.Round(math.MaxUint8*weights[i]/most)))
		}
		set.Route.Shares = append(set.Route.Shares, sr.Share{Weight: weights[i], Hops: m.Hops})
	}
}

// join records a membership where it is advertised: with the peer, or with the
// member's adjacencies.
func (p *Plan) join(set *SID, m Member) {
	membership := Membership{set, m.Weight}
	if m.Link == "" || p.rules.Off[sr.PeerAdj] {
		if !slices.Contains(m.Peer.Sets, membership) {
			m.Peer.Sets = append(m.Peer.Sets, membership)
		}
		return
	}
	for _, hop := range m.Hops {
		if adjacency := p.addAdjacency(m.Peer, hop); !slices.Contains(adjacency.Sets, membership) {
			adjacency.Sets = append(adjacency.Sets, membership)
		}
	}
}

// setVRF returns the VRF in which a set with no member left looks packets up.
func (p *Plan) setVRF(set *SID) string {
	vrf := set.Members[0].Peer.VRF
	if slices.ContainsFunc(set.Members, func(m Member) bool { return m.Peer.VRF != vrf }) {
		return sr.DefaultVRF
	}
	return vrf
}

// setRule returns the rule that made a set, and the AS if it makes one for each.
func (p *Plan) setRule(name string) (*SetRule, sr.ASN) {
	name, number, perASN := strings.Cut(name, perASNMark)
	asn, _ := sr.ParseASN(number)
	for i := range p.rules.Sets {
		if rule := &p.rules.Sets[i]; rule.Name == name && rule.PerASN == perASN {
			return rule, asn
		}
	}
	return nil, 0
}

// Links returns the links that hops use, each once.
func Links(hops []sr.NextHop) []string {
	links := make([]string, len(hops))
	for i, h := range hops {
		links[i] = h.Link
	}
	slices.Sort(links)
	return slices.Compact(links)
}
