package plan

import (
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

// Handling returns what the counting program must know of each label, given
// the next hops that the kernel has for it.
func (p *Plan) Handling(in *Inputs, installed Installed) []sr.Handling {
	// The program has the kernel pop explicit null to lo.
	loopbackWorks := in.Kernel.IsUp(sr.Loopback) && slices.Contains(p.Peering.Input, sr.Loopback)
	wantsNullPopped := p.nullPopper(in.Config.Rules)
	all := make([]sr.Handling, 0, len(p.SIDs))
	for _, s := range p.SIDs {
		if s.Label == 0 || !s.Routed && !s.Configured {
			continue
		}
		h, hops := sr.Handling{Label: s.Label, Held: !s.InUse()}, installed.Of(s).Hops
		if len(hops) > 0 {
			h.Link = hops[0].Link
		}
		h.MTU, h.MaxMTU = sr.MTUs(hops, in.Kernel.Links)
		h.PopNull = loopbackWorks && slices.ContainsFunc(hops, func(hop sr.NextHop) bool { return wantsNullPopped(s, hop) })
		all = append(all, h)
	}
	return all
}

// exitsPopNull says for each live exit whether explicit null is popped on the way to it.
func exitsPopNull(peering *epe.Plan) map[sr.NextHop]bool {
	pops := map[sr.NextHop]bool{}
	for i := range peering.Peers {
		peer := &peering.Peers[i]
		for _, hop := range peer.Live {
			pops[hop] = pops[hop] || !peer.Rule.KeepNull
		}
	}
	return pops
}

// nullPopper returns a function that reports whether a next hop of a SID would
// give a peer an explicit null that it should not get. A binding SID can, where
// its list is one of this router's own peering SIDs.
func (p *Plan) nullPopper(rules epe.Rules) func(*SID, sr.NextHop) bool {
	anyKeeps := slices.ContainsFunc(rules.Peers, func(r epe.PeerRule) bool { return r.KeepNull })
	return func(s *SID, hop sr.NextHop) bool {
		isPeering := s.Owner.Kind != sr.BindingSID
		switch {
		case hop.Push != "" || !hop.Gateway.IsValid():
			return false
		case isPeering && !anyKeeps:
			return true
		}
		pops, isExit := p.popsNull()[hop]
		return pops || isPeering && !isExit
	}
}
