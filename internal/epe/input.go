package epe

import (
	"slices"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// chooseInput leaves out the core interfaces that have an eBGP neighbor on
// them: with MPLS input on, it could send traffic out of any of our exits. One
// that may or may not be eBGP is no reason to change anything.
func (p *Plan) chooseInput() {
	for _, name := range p.rules.Core {
		if _, exists := p.network.Links[name]; !exists {
			p.warn(name, "the core interface %s does not exist", name)
			continue
		}
		switch outsider, unclassified := p.untrustedOn(name); {
		case outsider != nil:
			p.Problems.Add(problem.Fault(problem.Input, name,
				"the core interface %s has the %s %s on it, so the agent does not switch MPLS input on there", name, outsider.kind(), outsider.Neighbor).
				WithRemedy("if that neighbor is your own, give it a [[peer]] rule with enable = false"))
			p.follow(outsider)
		case unclassified != nil:
			p.Problems.Add(problem.Warning(problem.Input, name,
				"the neighbor %s on the core interface %s has no known AS, so the agent leaves MPLS input there as it was", unclassified.Neighbor, name).
				WithRemedy("give that neighbor a remote-as in FRR"))
			p.InputUndecided = append(p.InputUndecided, name)
			p.follow(unclassified)
		default:
			p.Input = append(p.Input, name)
		}
	}
	if len(p.rules.Core) > 0 {
		p.Input = append(p.Input, sr.Loopback)
	}
}

// untrustedOn returns a neighbor on a link that is an outsider, or else one that may be.
func (p *Plan) untrustedOn(link string) (outsider, unclassified *Peer) {
	for i := range p.Peers {
		switch peer := &p.Peers[i]; {
		case peer.IsOutsiderOn(link) && !p.isTrusted(*peer):
			return peer, nil
		case unclassified == nil && peer.Unclassified && peer.uses(link) && !p.isTrusted(*peer):
			unclassified = peer
		}
	}
	return nil, unclassified
}

func (p *Peer) kind() string {
	if p.Exit {
		return "[[exit]]"
	}
	return "eBGP neighbor"
}

// follow notes a neighbor that decides MPLS input. One that is up needs no
// following, as a change of its AS or its peer group ends its session.
func (p *Plan) follow(peer *Peer) {
	if !peer.Established && !peer.Exit {
		p.Followed = append(p.Followed, peer.Session)
	}
}

// IsOutsiderOn reports whether the peer is known to be an outsider, and is reached over the link.
func (p *Peer) IsOutsiderOn(link string) bool {
	return !p.Internal && !p.Member && !p.Unclassified && p.uses(link)
}

// isTrusted reports whether the operator has switched a peer off, or may have by
// an AS number that FRR will not know until its session is up.
func (p *Plan) isTrusted(peer Peer) bool {
	return peer.Rule.Disabled || peer.ASN == 0 && slices.ContainsFunc(p.rules.Peers, func(rule PeerRule) bool {
		rule.Match.ASN = 0
		return rule.Disabled && rule.Match.Matches(&peer)
	})
}
