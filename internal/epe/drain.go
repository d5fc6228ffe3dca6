package epe

import "slices"

// A drained exit is being emptied for maintenance. Its SIDs are withdrawn, it
// leaves its sets and it is nobody's backup, but its own labels go on to it.

// A DrainRule drains the peers that it matches, or keeps FRR from draining them.
// These rules stand apart from the PeerRules, so that draining a peer cannot take
// it away from the rule that pins its label.
type DrainRule struct {
	Match Selector
	Drain bool
}

// whyDrained says what drains a peer, or returns "" if nothing does.
func (p *Plan) whyDrained(peer *Peer) string {
	at := slices.IndexFunc(p.rules.Drains, func(rule DrainRule) bool { return rule.Match.Matches(peer) })
	switch {
	case peer.Internal || peer.Rule.Disabled:
		return ""
	case at >= 0 && p.rules.Drains[at].Drain:
		return "the [[peer]] rule " + p.rules.Drains[at].Match.String() + " has drain = true"
	case at < 0 && peer.GracefulShutdown:
		return "FRR has graceful-shutdown for it"
	default:
		return ""
	}
}

// Drained reports whether the peer is being emptied.
func (p *Peer) Drained() bool { return p.WhyDrained != "" }

func (s *SID) drain(why string) { s.Drained, s.WhyDrained = why != "", why }

// dropDrained takes the drained members out of a set. With no other member the
// set is drained itself, and keeps them: its traffic has nowhere better to go.
func (p *Plan) dropDrained(set *SID) {
	var active []Member
	for _, m := range set.Members {
		if !m.Peer.Drained() {
			active = append(active, m)
		} else if m.Link != "" { // the label that the set gave this adjacency must go on forwarding
			for _, hop := range m.Hops {
				p.addAdjacency(m.Peer, hop)
			}
		}
	}
	if len(active) == 0 {
		set.drain("every member that is up is drained")
	} else {
		set.Members = active
	}
}

// checkDrains warns of a drain that has no effect, as the operator may be about
// to shut a session that still has its traffic.
func (p *Plan) checkDrains() {
	for i, rule := range p.rules.Drains {
		decides := func(peer Peer) bool {
			return slices.IndexFunc(p.rules.Drains, func(r DrainRule) bool { return r.Match.Matches(&peer) }) == i
		}
		if !p.matchesAny(rule.Match) {
			p.warn(rule.Match, "the [[peer]] rule %s matches no session", rule.Match)
		} else if !slices.ContainsFunc(p.Peers, decides) {
			p.warn("drain "+rule.Match.String(), "drain has no effect in the [[peer]] rule %s: earlier rules set it for every session that it matches", rule.Match)
		}
	}
}
