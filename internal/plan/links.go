package plan

import (
	"cmp"
	"errors"

	"epe-agent/internal/advertise"
	"epe-agent/internal/epe"
	"epe-agent/internal/problem"
)

// planLinks makes the Link NLRIs. That is part of planning because their link
// identifiers must reach the store before a controller hears of them.
func (p *planner) planLinks() {
	p.Exits = advertise.Exits{Node: p.node(), Plan: p.Peering, LinkID: p.labels.LinkID, Utilized: p.in.Utilized}
	var refused map[*epe.SID]error
	p.Links, refused = p.Exits.Links()
	for sid, err := range refused {
		kind := problem.Controller
		if errors.Is(err, advertise.ErrSameNLRI) {
			kind = problem.Conflict
		}
		p.ByPeering[sid].Why = "not advertised: " + err.Error()
		p.Problems.Add(problem.Warning(kind, sid.Owner, "%s is not advertised", sid.Owner).Because(err))
	}
}

// node returns this router's identity: the operator's overrides, and FRR's
// values for the rest. While bgpd restarts it has none, and we keep the one it had.
func (p *planner) node() advertise.Node {
	router, node := p.in.Router, p.in.Config.Node
	if router.ID.IsValid() && router.ASN != 0 {
		p.identity = advertise.Node{RouterID: router.ID, ASN: router.ASN, MemberASN: router.MemberASN}
	}
	node.RouterID = cmp.Or(node.RouterID, p.identity.RouterID, router.ID)
	node.ASN = cmp.Or(node.ASN, p.identity.ASN, router.ASN)
	node.MemberASN = cmp.Or(node.MemberASN, p.identity.MemberASN)
	node.Headend = cmp.Or(node.Headend, node.RouterID)
	return node
}
