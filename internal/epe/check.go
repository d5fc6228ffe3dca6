package epe

import (
	"slices"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// warn records a rule that cannot do as it says.
func (p *Plan) warn(subject any, format string, args ...any) {
	p.Problems.Add(problem.Warning(problem.Configuration, subject, format, args...))
}

// checkRules warns of rules that cannot do as they say.
func (p *Plan) checkRules() {
	used := map[*PeerRule][]*Peer{}
	for i := range p.Peers {
		if peer := &p.Peers[i]; peer.Rule != &noRule {
			used[peer.Rule] = append(used[peer.Rule], peer)
		}
	}
	for i := range p.rules.Peers {
		rule := &p.rules.Peers[i]
		if used[rule] == nil && p.matchesAny(rule.Match) {
			p.warn(rule.Match, "the [[peer]] rule %s has no effect: earlier rules take every session that it matches", rule.Match)
		} else if used[rule] == nil {
			p.warn(rule.Match, "the [[peer]] rule %s matches no session", rule.Match)
		}
		// Such a pin would go to whichever session came up first.
		if peers := slices.DeleteFunc(used[rule], func(p *Peer) bool { return p.Internal }); len(peers) > 1 && rule.Pin.Label != 0 {
			p.warn(rule.Pin.Label, "the pin to %d is ignored: the [[peer]] rule %s matches %d sessions", rule.Pin.Label, rule.Match, len(peers))
			unpinned := *rule
			unpinned.Pin = Pin{}
			for _, peer := range peers {
				peer.Rule = &unpinned
			}
		}
		if rule.Backup.Mode == BackupPeer && !p.matchesAny(rule.Backup.Peer) {
			p.warn(rule.Backup.Peer, "the backup %s of the [[peer]] rule %s matches no session", rule.Backup.Peer, rule.Match)
		}
	}
	for _, set := range p.rules.Sets {
		for _, member := range set.Members {
			if !p.matchesAny(member.Match) {
				p.warn(set.Name+" "+member.Match.String(), "the member %s of set %s matches no session", member.Match, set.Name)
			}
		}
	}
}

func (p *Plan) matchesAny(s Selector) bool {
	for i := range p.Peers {
		if s.Matches(&p.Peers[i]) {
			return true
		}
	}
	return false
}

// chooseInput leaves out the core interfaces that have an eBGP neighbor on
// them: with MPLS input on, it could send traffic out of any of our exits.
func (p *Plan) chooseInput() {
	for _, name := range p.rules.Core {
		at := slices.IndexFunc(p.Peers, func(peer Peer) bool { return peer.IsOutsiderOn(name) && !p.isTrusted(peer) })
		if _, exists := p.network.Links[name]; !exists {
			p.warn(name, "the core interface %s does not exist", name)
		} else if at >= 0 {
			p.Problems.Add(problem.Fault(problem.Input, name,
				"the core interface %s has the eBGP neighbor %s on it, so the agent does not switch MPLS input on there", name, p.Peers[at].Neighbor).
				WithRemedy("if that neighbor is your own, give it a [[peer]] rule with enable = false"))
		} else {
			p.Input = append(p.Input, name)
		}
	}
	if len(p.rules.Core) > 0 {
		p.Input = append(p.Input, sr.Loopback)
	}
}

// IsOutsiderOn reports whether the peer is an outsider that is reached over the link.
func (p *Peer) IsOutsiderOn(link string) bool {
	return !p.Internal && !p.Member && p.uses(link)
}

// isTrusted reports whether the operator has switched a peer off, or may have by
// an AS number that FRR will not know until its session is up.
func (p *Plan) isTrusted(peer Peer) bool {
	return peer.Rule.Disabled || peer.ASN == 0 && slices.ContainsFunc(p.rules.Peers, func(rule PeerRule) bool {
		rule.Match.ASN = 0
		return rule.Disabled && rule.Match.Matches(&peer)
	})
}
