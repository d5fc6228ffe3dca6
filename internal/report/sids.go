package report

import (
	"cmp"
	"fmt"
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/plan"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func (p *Pass) reportSIDs(planned []*plan.SID, told map[*epe.SID][]string, live Live) []status.SID {
	sids := make([]status.SID, len(planned))
	unnamed := map[*epe.SID]string{}
	for peer, why := range p.planned().Unnamed {
		unnamed[peer.Node] = why
	}
	for i := range planned {
		s, view := p.sid(planned[i]), &sids[i]
		*view = status.SID{
			Label: s.Label, SRv6SID: s.IPv6, Kind: s.Owner.Kind, Peer: sr.Printable(s.Owner.Subject()), ASN: s.Owner.ASN, VRF: sr.Printable(s.Owner.VRF),
			State: s.state(), Reason: s.reason(), Until: s.Until, Pinned: s.Pinned(), Persistent: s.persistent,
			NextHops: reportHops(s.kernel.Hops), Backups: [][]status.NextHop{}, Told: append([]string{}, told[s.Peering]...),
			NotLabeled: unnamed[s.Peering],
		}
		if s.Owner.Kind != sr.PeerSet {
			view.Neighbor = sr.Printable(cmp.Or(s.Owner.Neighbor, s.Via))
		}
		if !view.Persistent && s.IsSet() {
			view.NotPersistent = sr.Printable(cmp.Or(p.Out.Stored.Volatile, fmt.Sprint(p.Out.Stored.Err)))
		}
		for _, backup := range s.Route.Backups {
			view.Backups = append(view.Backups, reportHops(backup))
		}
		view.MTU, _ = sr.MTUs(s.kernel.Hops, p.In.Kernel.Links)
		if count, counted := live.Counts[s.Label]; counted {
			view.Count, view.Drops = &count, new(live.Drops[s.Label])
		} else if count, counted := live.SRv6Counts[s.IPv6]; counted {
			view.Count = &count
		}
		if s.Peering != nil {
			p.reportExit(view, s)
		}
	}
	slices.SortStableFunc(sids, func(a, b status.SID) int {
		if a.ID().IsSet() != b.ID().IsSet() { // those without one last
			return b.ID().Compare(a.ID())
		}
		return a.ID().Compare(b.ID())
	})
	return sids
}

func (p *Pass) reportExit(view *status.SID, s sid) {
	hops := sr.HopsOf(s.Peering.Route.Shares)
	view.Weight, view.Bandwidth = s.Peering.Weight, p.Plan.Peering.Properties(hops, nil).Bandwidth
	if s.Peering.Indexed && s.Pinned() {
		view.Index = new(uint32(s.Label - p.In.Config.Node.SRGB.First))
	}
	sharers := map[sr.NextHop]int{}
	for _, hop := range hops {
		sharers[hop]++
	}
	for _, m := range s.Peering.Members {
		member := status.Member{Peer: sr.Printable(m.String()), Weight: m.Weight}
		for _, hop := range s.kernel.Hops {
			if slices.Contains(m.Hops, hop) {
				member.Share += 1 / float64(sharers[hop]*len(s.kernel.Hops))
			}
		}
		view.Members = append(view.Members, member)
	}
}

// reportHops lists each hop once, with its share of the slots.
func reportHops(slots []sr.NextHop) []status.NextHop {
	hops, sorted := []status.NextHop{}, slices.SortedFunc(slices.Values(slots), sr.NextHop.Compare)
	for first, i := 0, 0; i < len(sorted); i++ {
		if h := sorted[i]; i+1 == len(sorted) || sorted[i+1] != h {
			hop := status.NextHop{Link: sr.Printable(h.Link), Gateway: h.Gateway, Encap: h.Encap.SIDs(), Share: float64(i+1-first) / float64(len(sorted))}
			for k := range h.Push.Len() {
				hop.Push = append(hop.Push, h.Push.At(k))
			}
			hops, first = append(hops, hop), i+1
		}
	}
	return hops
}
