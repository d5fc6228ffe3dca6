package report

import (
	"cmp"
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func (p *Pass) reportPeers(onlyExits bool) []status.Peer {
	peers := []status.Peer{}
	if p.Plan == nil {
		return peers
	}
	for i := range p.Plan.Peering.Peers {
		peer := &p.Plan.Peering.Peers[i]
		if onlyExits && !peer.Exit {
			continue
		}
		r := status.Peer{
			Neighbor: sr.Printable(peer.Neighbor), VRF: sr.Printable(peer.VRF), ASN: peer.ASN, RouterID: peer.RouterID, Description: peer.Description,
			State: peer.State, Multihop: peer.Multihop, Exit: peer.Exit, Drained: peer.Drained(), NotLabeled: p.Plan.Unnamed[peer],
			Labels: []sr.Label{}, Reason: sr.Printable(peer.Why),
		}
		if r.Drained && r.Reason == "" {
			r.Reason = "drained: " + sr.Printable(peer.WhyDrained)
		}
		sids, sets := append([]*epe.SID{peer.Node}, peer.Adjacencies...), slices.Clone(peer.Sets)
		for _, adjacency := range peer.Adjacencies {
			sets = append(sets, adjacency.Sets...)
		}
		for _, m := range sets {
			sids = append(sids, m.Set)
		}
		for _, peering := range sids {
			s := p.Plan.ByPeering[peering]
			if s == nil {
				r.Reason = cmp.Or(r.Reason, "peer-node SIDs are switched off")
				continue
			}
			if r.Reason = cmp.Or(r.Reason, p.sid(s).reason()); s.Label != 0 && !slices.Contains(r.Labels, s.Label) {
				r.Labels = append(r.Labels, s.Label)
			}
		}
		peers = append(peers, r)
	}
	return peers
}
