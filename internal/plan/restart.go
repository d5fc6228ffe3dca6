package plan

import (
	"maps"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// After a restart we know fewer paths than the kernel is forwarding by, until the
// controllers have sent theirs again. The wait for them keeps traffic where it
// is. It keeps only routes that still work, and holds back no policy that has none.

// planWait decides whether the wait goes on.
func (p *planner) planWait() {
	deadline := p.Started.Add(p.in.Config.PolicyWait)
	mayWait := p.Waiting && p.in.Now.Before(deadline)
	p.Waiting = mayWait && (p.awaitControllers() || p.awaitIGP() || p.awaitReplies())
	if !p.Waiting {
		p.Inherited, p.starts = nil, nil
		return
	}
	p.replanAt(deadline)
	p.Works = p.unlessDead(p.workingHops())
}

// awaitControllers reports whether a sender of paths or routes has yet to send them all.
func (p *planner) awaitControllers() bool {
	awaited := p.in.RIB.Awaited
	if awaited != "" {
		p.Problems.Add(problem.Warning(problem.Policy, "restart",
			"policy routes stay as they were before the restart while they work, until %s has sent all it has or %s have passed", awaited, p.in.Config.PolicyWait))
	}
	return awaited != ""
}

// workingHops returns a test of whether a next hop of an unknown path still
// works: some first label must still lead to its gateway, with its outer labels.
// Its first label is taken to be the one that has explained most of its labels in
// this wait. Otherwise an Adjacency SID would vouch for every path through its neighbor.
func (p *planner) workingHops() func(sr.NextHop) bool {
	h, starts := headend{planner: p}, map[sr.NextHop]bool{}
	for hop := range p.starts {
		starts[hop] = false
	}
	starts[sr.Lookup(sr.DefaultVRF)] = true
	for _, labels := range [][]sr.Label{slices.Collect(maps.Keys(p.in.Kernel.Foreign)), slices.Collect(maps.Keys(p.ByLabel))} {
		for _, label := range labels {
			for _, hop := range sr.HopsOf(h.route(label.SID())) {
				starts[hop] = true
			}
		}
	}
	p.starts = starts
	return func(hop sr.NextHop) bool {
		if hop.Encap != "" { // the kernel follows the first SID's route by itself
			return p.in.Kernel.IsUp(hop.Link) && !p.in.SRv6.DropsIPv4 && len(h.routeSRv6(hop.Encap.At(0))) > 0
		}
		for ; ; hop.Push = hop.Push.Outer(hop.Push.Len() - 1) {
			if live, seen := starts[hop]; seen || hop.Push == "" {
				return live
			}
		}
	}
}

// keepBindingSIDs adds the binding SIDs that keep their routes from before the
// restart to the plan. One that is let go is not kept again.
func (p *planner) keepBindingSIDs() {
	inherited := p.Inherited
	p.Inherited = make(map[sr.SID][]sr.NextHop, len(inherited))
	for _, sid := range slices.SortedFunc(maps.Keys(inherited), sr.SID.Compare) {
		slots := inherited[sid]
		record, reserved := p.labels.Record(sid)
		taken := p.in.Kernel.IsForeign(sid)
		chosen := policy.Find(p.Policies, policy.KeyOf(record.Owner))
		working := slices.DeleteFunc(slices.Clone(slots), func(hop sr.NextHop) bool { return !p.Works(hop) })
		if !reserved || taken || len(working) == 0 || p.takesOver(chosen, sid, slots, len(working) < len(slots)) {
			continue
		}
		s := p.unused(&record)
		s.Routed, s.Route = true, sr.Route{Shares: []sr.Share{{Weight: 1, Hops: working}}}
		s.Why = "kept from before the restart, until its policy's paths are known"
		if chosen != nil && s.Configured && !p.usesOtherDataplane(s) {
			if chosen.Waiting, chosen.BindingSID = true, sid; chosen.Valid() {
				s.Route.Backups = [][]sr.NextHop{sr.HopsOf(bindingShares(chosen.Active))}
			}
		}
		p.Inherited[sid] = slots
		p.add(s)
	}
}

// takesOver reports whether a policy's active path takes the place of its binding
// SID's old route: because that has partly failed, or because it is the same.
func (p *planner) takesOver(chosen *policy.Policy, sid sr.SID, slots []sr.NextHop, failing bool) bool {
	if chosen == nil || !chosen.Valid() || chosen.Active.SRv6 != sid.IsSRv6() {
		return false
	}
	hops, _, _ := sr.Route{Shares: bindingShares(chosen.Active)}.Resolve(p.in.Kernel.IsUp, slots)
	return failing || chosen.BindingSID == sid && slices.Equal(hops, slots)
}
