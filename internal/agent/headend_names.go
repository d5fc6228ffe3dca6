package agent

import (
	"net/netip"
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// A name is how a segment of type C to H refers to a peer or a link.
type name struct {
	node, routerID netip.Addr
	local, remote  netip.Addr
	linkID         uint32
}

func (h *headend) named(s policy.Segment) sr.Label {
	if h.names == nil {
		h.listNames()
	}
	switch node := h.pass.exits.Node; s.Type {
	case 'C', 'D':
		// A peer chooses its router ID, so that never overrides a SID that the segment carries.
		if label := h.names[name{node: s.Local}]; label != 0 || s.HasLabel {
			return label
		}
		return h.names[name{routerID: s.Local}]
	case 'F', 'H':
		return h.names[name{local: s.Local, remote: s.Remote}]
	default:
		if s.Local == node.RouterID || s.Local == node.Headend || h.isOurs(s.Local) {
			return h.names[name{linkID: s.LocalID}]
		}
		return 0
	}
}

func (h *headend) isOurs(address netip.Addr) bool {
	for _, link := range h.pass.view.Links {
		if slices.ContainsFunc(link.Addresses, func(a sr.Address) bool { return a.Local == address }) {
			return true
		}
	}
	return false
}

// listNames names our SIDs in the default VRF, each kind of name before the
// kinds that are less exact. A name that fits two exits names neither.
func (h *headend) listNames() {
	p := h.pass
	h.names = map[name]sr.Label{}
	level := func(each func(peer *epe.Peer, add func(name, *epe.SID))) {
		found := map[name]sr.Label{}
		for i := range p.plan.Peers {
			if peer := &p.plan.Peers[i]; peer.VRF == sr.DefaultVRF && len(peer.Live) > 0 {
				each(peer, func(n name, sid *epe.SID) {
					if label, seen := found[n]; sid != nil && seen && label != p.bySID[sid].label {
						found[n] = 0
					} else if sid != nil && n != (name{}) {
						found[n] = p.bySID[sid].label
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
	level(func(peer *epe.Peer, add func(name, *epe.SID)) {
		add(name{node: peer.Address}, peer.Node)
		for _, adj := range peer.Adjacencies {
			hop := adj.Route.Shares[0].Hops[0]
			add(name{local: p.plan.LocalAddress(hop), remote: hop.Gateway}, adj)
			add(name{linkID: h.labels.LinkID(hop.Link)}, adj)
		}
	})
	level(func(peer *epe.Peer, add func(name, *epe.SID)) {
		add(name{routerID: peer.RouterID}, peer.Node)
		add(name{local: peer.Local, remote: peer.Address}, peer.Node)
		if peer.Address.IsLinkLocalUnicast() {
			add(name{linkID: h.labels.LinkID(peer.Live[0].Link)}, peer.Node)
		}
	})
}
