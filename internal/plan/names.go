package plan

import (
	"net/netip"

	"epe-agent/internal/epe"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// A segmentName is how a segment of type C to H refers to a peer or a link.
type segmentName struct {
	node, routerID netip.Addr
	local, remote  netip.Addr
	linkID         uint32
}

// named returns our peering SID that a segment names, or 0.
func (h *headend) named(s policy.Segment) sr.Label {
	if h.names == nil {
		h.listNames()
	}
	switch node := h.Exits.Node; s.Type {
	case 'C', 'D':
		// A peer chooses its router ID, so that never overrides a SID that the segment carries.
		if label := h.names[segmentName{node: s.Local}]; label != 0 || s.HasLabel {
			return label
		}
		return h.names[segmentName{routerID: s.Local}]
	case 'F', 'H':
		return h.names[segmentName{local: s.Local, remote: s.Remote}]
	default:
		if s.Local == node.RouterID || s.Local == node.Headend || h.in.Kernel.HasAddress(s.Local) {
			return h.names[segmentName{linkID: s.LocalID}]
		}
		return 0
	}
}

// listNames lists the names of our SIDs in the default VRF. It does so in two
// levels, and the first, whose names are more exact, wins. A name that fits two
// exits within a level names neither.
func (h *headend) listNames() {
	h.names = map[segmentName]sr.Label{}
	level := func(each func(peer *epe.Peer, add func(segmentName, *epe.SID))) {
		found := map[segmentName]sr.Label{}
		for i := range h.Peering.Peers {
			if peer := &h.Peering.Peers[i]; peer.VRF == sr.DefaultVRF && len(peer.Live) > 0 {
				each(peer, func(n segmentName, sid *epe.SID) {
					if label, seen := found[n]; sid != nil && seen && label != h.ByPeering[sid].Label {
						found[n] = 0
					} else if sid != nil && n != (segmentName{}) {
						found[n] = h.ByPeering[sid].Label
					}
				})
			}
		}
		for n, label := range found {
			if _, exact := h.names[n]; !exact {
				h.names[n] = label
			}
		}
	}
	level(func(peer *epe.Peer, add func(segmentName, *epe.SID)) {
		add(segmentName{node: peer.Address}, peer.Node)
		for _, adj := range peer.Adjacencies {
			hop := adj.Route.Shares[0].Hops[0]
			add(segmentName{local: h.Peering.LocalAddress(hop), remote: hop.Gateway}, adj)
			add(segmentName{linkID: h.labels.LinkID(hop.Link)}, adj)
		}
	})
	level(func(peer *epe.Peer, add func(segmentName, *epe.SID)) {
		add(segmentName{routerID: peer.RouterID}, peer.Node)
		add(segmentName{local: peer.Local, remote: peer.Address}, peer.Node)
		if peer.Address.IsLinkLocalUnicast() {
			add(segmentName{linkID: h.labels.LinkID(peer.Live[0].Link)}, peer.Node)
		}
	})
}
