package advertise

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

// Link descriptors and attributes.
const (
	tlvLinkIDs      = 258
	tlvIPv4Local    = 259
	tlvIPv4Neighbor = 260
	tlvIPv6Local    = 261
	tlvIPv6Neighbor = 262

	tlvSRCapabilities = 1034
	tlvAdminGroup     = 1088
	tlvMaxBandwidth   = 1089
	tlvTEMetric       = 1092
	tlvSRLG           = 1096
	tlvLinkName       = 1098
	tlvPeerNode       = 1101
	tlvPeerAdj        = 1102
	tlvPeerSet        = 1103
	tlvAvailable      = 1119
	tlvUtilized       = 1120
	tlvSIDLabel       = 1161
)

// A Label is the label of a SID that is forwarding.
type Label struct {
	Value      sr.Label
	Indexed    bool
	Persistent bool
}

// Exits are the peering SIDs to advertise, and what is known of their links.
type Exits struct {
	Node Node
	Plan *epe.Plan
	// Label returns the zero Label for a SID that must not be advertised.
	Label  func(*epe.SID) Label
	LinkID func(name string) uint32
	// Utilized is each link's load in bit/s, where it is measured.
	Utilized map[string]float64
}

// A Link is one Link NLRI, and the SIDs that it can carry.
type Link struct {
	NLRI      string
	peer      *epe.Peer
	node, adj *epe.SID
	sets      []epe.Membership
	hops      []sr.NextHop
}

// SIDs yields the SIDs that a controller with this filter finds on the link.
func (l *Link) SIDs(f Filter) func(yield func(*epe.SID, uint8) bool) {
	return func(yield func(sid *epe.SID, weight uint8) bool) {
		if !f.includes(l.peer) {
			return
		}
		if l.node != nil && f.PeerNode && !yield(l.node, l.node.Weight) {
			return
		}
		if l.adj != nil && f.PeerAdj && !yield(l.adj, l.adj.Weight) {
			return
		}
		for _, m := range l.sets {
			if f.PeerSet && !yield(m.Set, m.Weight) {
				return
			}
		}
	}
}

// ErrSameNLRI is the error of a SID that a controller could not tell from another.
var ErrSameNLRI = errors.New("its NLRI is the same")

// Links returns the Link NLRIs of the exits, and for each SID that can have
// none, the reason.
func (e Exits) Links() (links []Link, refused map[*epe.SID]error) {
	links, refused = make([]Link, 0, len(e.Plan.SIDs)), map[*epe.SID]error{}
	index := make(map[string]int, len(e.Plan.SIDs))
	add := func(l Link) {
		at, exists := index[l.NLRI]
		if !exists {
			index[l.NLRI], links = len(links), append(links, l)
			return
		}
		// A PeerNode and a PeerAdj may share an NLRI. Two of a kind may not.
		first := &links[at]
		secondSession := l.adj == nil && (first.node != nil || first.adj == nil)
		secondAdjacency := l.adj != nil && first.adj != nil && first.adj != l.adj
		switch {
		case secondSession || secondAdjacency:
			loser := l.node
			if l.adj != nil {
				loser = l.adj
			}
			refused[loser] = fmt.Errorf("%w as that of %s; if they are in different VRFs, "+
				"give one an Instance-ID in [node.vrf-instance-ids]", ErrSameNLRI, first.peer.Owner())
			return
		case l.adj != nil:
			first.adj = l.adj
		default:
			first.node = l.node
		}
		first.sets = slices.Clip(first.sets)
		for _, m := range l.sets {
			if !slices.ContainsFunc(first.sets, func(o epe.Membership) bool { return o.Set == m.Set }) {
				first.sets = append(first.sets, m)
			}
		}
	}

	// Sessions that are down count too, so that one's flap changes no other's NLRI.
	neighbors := make(map[netip.Addr]bool, len(e.Plan.Peers))
	for i := range e.Plan.Peers {
		neighbors[e.Plan.Peers[i].Address] = true
	}

	var t tlvs
	for i := range e.Plan.Peers {
		peer := &e.Plan.Peers[i]
		if len(peer.Live) == 0 || peer.Drained() {
			continue
		}
		if !peer.RouterID.Is4() || peer.RouterID.IsUnspecified() || !peer.Local.IsValid() {
			refused[peer.Node] = errors.New("FRR will not give the peer's router ID until its session is back")
			continue
		}
		e.linkNLRI(&t, peer, peer.Live[0].Link, linkLocal(peer.Address) || linkLocal(peer.Local), peer.Local, peer.Address)
		add(Link{NLRI: t.take(), peer: peer, node: peer.Node, sets: peer.Sets, hops: peer.Live})
		for _, adj := range peer.Adjacencies {
			hops := adj.Route.Shares[0].Hops
			local := e.Plan.LocalAddress(hops[0])
			// Some receivers know a link by its two addresses alone, and would have this NLRI
			// replace the PeerNode's that has the same two. RFC 9086 §5.2 makes each optional.
			if neighbors[hops[0].Gateway] {
				local = netip.Addr{}
			}
			e.linkNLRI(&t, peer, hops[0].Link, true, local, hops[0].Gateway)
			add(Link{NLRI: t.take(), peer: peer, adj: adj, sets: adj.Sets, hops: hops})
		}
	}
	delete(refused, nil)
	return links, refused
}

func linkLocal(a netip.Addr) bool { return a.IsLinkLocalUnicast() }

// linkNLRI follows RFC 9086 §5.1 and §5.2. A link-local address is never a
// descriptor (RFC 9552 §5.2.2): the link's identifier stands in for it.
func (e Exits) linkNLRI(t *tlvs, peer *epe.Peer, link string, withID bool, local, remote netip.Addr) {
	t.nlri(nlriLink, e.Node.instance(peer.VRF), e.Node, func() {
		t.tlv(tlvRemoteNode, func() {
			if peer.Member {
				t.node(e.Node.ASN, peer.RouterID, peer.ASN)
			} else {
				t.node(peer.ASN, peer.RouterID, 0)
			}
		})
		if withID {
			t.numbers(tlvLinkIDs, e.LinkID(link), e.Plan.RemoteID(link))
		}
		if linkLocal(remote) || linkLocal(local) {
			return
		}
		localKind, remoteKind := uint16(tlvIPv4Local), uint16(tlvIPv4Neighbor)
		if remote.Is6() {
			localKind, remoteKind = tlvIPv6Local, tlvIPv6Neighbor
		}
		if local.IsValid() {
			t.address(localKind, local)
		}
		t.address(remoteKind, remote)
	})
}

// attribute appends a link's attribute, and reports whether it has any SID,
// and any that is an index.
func (e Exits) attribute(t *tlvs, l *Link, f Filter) (some, indexed bool) {
	te := e.Plan.Properties(l.hops, e.Utilized)
	if te.AdminGroup != nil {
		t.numbers(tlvAdminGroup, *te.AdminGroup)
	}
	if te.Bandwidth > 0 {
		t.bandwidth(tlvMaxBandwidth, te.Bandwidth)
	}
	if te.Metric != nil {
		t.numbers(tlvTEMetric, *te.Metric)
	}
	if len(te.SRLGs) > 0 {
		t.numbers(tlvSRLG, te.SRLGs...)
	}
	t.text(tlvLinkName, te.Name)
	for sid, weight := range l.SIDs(f) {
		if label := e.Label(sid); label.Value != 0 {
			e.peerSID(t, sid, weight, label)
			some, indexed = true, indexed || label.Indexed
		}
	}
	if te.Measured && te.Bandwidth > 0 {
		t.bandwidth(tlvAvailable, max(te.Bandwidth-te.Utilized, 0))
	}
	if te.Measured {
		t.bandwidth(tlvUtilized, te.Utilized)
	}
	return some, indexed
}

var sidTLVs = map[sr.Kind]uint16{sr.PeerNode: tlvPeerNode, sr.PeerAdj: tlvPeerAdj, sr.PeerSet: tlvPeerSet}

// peerSID follows RFC 9086 §5, Figure 2.
func (e Exits) peerSID(t *tlvs, sid *epe.SID, weight uint8, label Label) {
	t.tlv(sidTLVs[sid.Owner.Kind], func() {
		t.flags8(!label.Indexed, !label.Indexed, len(sid.Route.Backups) > 0, label.Persistent) // V, L, B, P
		t.u8(weight, 0, 0)
		if label.Indexed {
			t.u32(uint32(label.Value - e.Node.SRGB.First))
		} else {
			t.u24(uint32(label.Value))
		}
	})
}

// srgb returns the Node NLRI that gives indexes their meaning (RFC 9085 §2.1.2).
func (n Node) srgb(instance uint64) (nlri, attribute string) {
	var t tlvs
	t.nlri(nlriNode, instance, n, func() {})
	nlri = t.take()
	t.tlv(tlvSRCapabilities, func() {
		t.u8(0, 0)
		t.u24(uint32(n.SRGB.Size()))
		t.tlv(tlvSIDLabel, func() { t.u24(uint32(n.SRGB.First)) })
	})
	return nlri, t.take()
}
