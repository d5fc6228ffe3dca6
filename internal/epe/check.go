package epe

import (
	"slices"

	"epe-agent/internal/problem"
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
