package plan

import (
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// When a core link fails, the IGP's labels lead nowhere until it has converged.
// A policy that went down for that moment would have all its prefixes deleted
// and written again, and that would delay the IGP's own repair. So a policy
// with no other valid path stays up, on the route that its first label had, for
// headend.repair-time.

// An igpRoute is where another program's label last led.
type igpRoute struct {
	shares []sr.Share
	lostAt time.Time // zero while it still does
}

// A repairs follows the labels that policies begin with, from one plan to the next.
type repairs struct {
	*planner
	before map[sr.SID]igpRoute
}

func (p *planner) newRepairs() repairs {
	r := repairs{p, p.igpRoutes}
	p.igpRoutes = make(map[sr.SID]igpRoute, len(r.before))
	return r
}

// note records where a label leads now. Our own labels are not the IGP's to repair.
func (r repairs) note(sid sr.SID, shares []sr.Share) {
	if _, ours := r.labels.Record(sid); ours {
		return
	}
	route, known := r.before[sid]
	switch {
	case len(shares) > 0:
		r.igpRoutes[sid] = igpRoute{shares: shares}
	case known && route.lostAt.IsZero():
		r.igpRoutes[sid] = igpRoute{route.shares, r.in.Now}
	case known:
		r.igpRoutes[sid] = route
	}
}

// lastRoute returns where a label led, if it was lost less than repair-time ago.
func (r repairs) lastRoute(sid sr.SID) []sr.Share {
	route, known := r.igpRoutes[sid]
	deadline := route.lostAt.Add(r.in.Config.RepairTime)
	if !known || !r.in.Now.Before(deadline) {
		return nil
	}
	// An SRv6 SID that has a route, and is hidden by a prefix that we steer, is nothing for the IGP to repair.
	if sid.IsSRv6() && r.isCaptured(sid.IPv6) && r.matchOf(sid.IPv6).Prefix.Bits() > 0 {
		return nil
	}
	r.replanAt(deadline)
	return route.shares
}

// reportRepairs warns of the policies that wait for the IGP, as their traffic is being lost.
func (p *planner) reportRepairs() {
	if first, count := p.policiesWhere(func(chosen *policy.Policy) bool { return chosen.Repairing }); count > 0 {
		p.Problems.Add(problem.Warning(problem.Traffic, "repair",
			"traffic may be lost while we wait up to %s for the IGP to repair the first segment of %s", p.in.Config.RepairTime, andOthers(first, count)))
	}
}
