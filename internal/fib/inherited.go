package fib

import (
	"cmp"
	"maps"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// This file is about what an earlier agent left in the kernel: knowing each of
// its groups again, and keeping those that work while the controllers are awaited.

// A group's ID comes from a hash of what its prefixes ask for, so that no store
// is needed to know it again. If that ID is taken, the next free one serves.
const (
	groupIDs  = firstMemberID - firstGroupID
	nearbyIDs = 16 // the search for its groups ends after so many free IDs in a row
)

func nthGroupID(key policy.Group, n NextHopID) NextHopID {
	return firstGroupID + (NextHopID(key.Hash())+n)%groupIDs
}

func (s *groups) freeGroupID(key policy.Group) NextHopID {
	for n := NextHopID(0); ; n++ {
		if id := nthGroupID(key, n); s.inKernel[id] == nil && !s.foreign[id] {
			return id
		}
	}
}

// unownedNear returns the unowned groups whose IDs a group of prefixes may have taken.
func (s *groups) unownedNear(key policy.Group) (candidates []*group) {
	for n, unused := NextHopID(0), 0; unused < nearbyIDs && len(s.unowned) > 0; n++ {
		g := s.inKernel[nthGroupID(key, n)]
		if unused++; g != nil {
			unused = 0
		}
		if s.unowned[g] {
			candidates = append(candidates, g)
		}
	}
	return candidates
}

// claim gives a group of prefixes one of the kernel's groups that served it before,
// if there is one. As hashes collide, one of those prefixes must also point at it.
func (f *FIB) claim(w *wantedGroup) {
	candidates := f.groups.unownedNear(w.Group)
	if len(candidates) == 0 {
		return
	}
	f.source.EachPrefix(w.Group, func(d sr.Destination) bool {
		if g := f.routes.groupOf(d); slices.Contains(candidates, g) {
			f.groups.own(w, g)
		}
		return len(w.parts) == 0
	})
}

// claimPart does the same for its other parts, as the prefixes that point at them turn up.
func (f *FIB) claimPart(w *wantedGroup, g *group) {
	s := &f.groups
	if len(w.parts) == 0 || !s.unowned[g] || !slices.Contains(s.unownedNear(w.Group), g) {
		return
	}
	up := f.upNow()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.own(w, g)
	w.err = cmp.Or(w.err, f.applyPart(w, g, up))
}

// working returns the next hops of a group that work.
func (g *group) working(works func(sr.NextHop) bool) []sr.WeightedHop {
	return slices.DeleteFunc(slices.Clone(g.hops), func(h sr.WeightedHop) bool { return !works(h.NextHop) })
}

// isDead reports whether a group has no next hop that works, and no reason to drop its packets.
func (g *group) isDead(works func(sr.NextHop) bool) bool {
	return !g.drops && len(g.working(works)) == 0
}

// holds reports whether a group stays as it was before the restart, because the
// path that it was on may be among those that have yet to be sent again.
func holds(w *wantedGroup, g *group, works func(sr.NextHop) bool, up func(string) bool) bool {
	if works == nil || !g.inherited {
		return false
	}
	working, wanted := g.working(works), w.liveHops(up)
	if len(wanted) > 0 {
		return len(working) > 0 && len(working) == len(g.hops) && !slices.Equal(g.hops, wanted)
	}
	return len(working) > 0 || g.drops && !w.Drop
}

// reviewInherited takes the next hops that have failed out of the groups that no
// plan speaks for, and has the routes that can no longer be kept looked at again.
func (f *FIB) reviewInherited(works func(sr.NextHop) bool) {
	s, waiting := &f.groups, works != nil
	if !waiting {
		up := f.upNow()
		works = func(hop sr.NextHop) bool { return up(hop.Link) }
	}
	// This may wait for zebra. It needs no lock, as only the loop changes unowned groups.
	f.vacate(slices.DeleteFunc(slices.Collect(maps.Keys(s.unowned)), func(g *group) bool { return !g.isDead(works) }))
	s.mu.Lock()
	defer s.mu.Unlock()
	for g := range s.unowned {
		f.prune(g, works)
	}
	if f.routes.inherited.Len() == 0 && !f.routes.keeping {
		return
	}
	released := !waiting && f.routes.keeping || f.routes.reviewDue
	f.routes.keeping, f.routes.reviewDue = waiting, false
	review := func(g *group) {
		was := g.kept
		forwards := len(g.hops) > 0 && len(g.working(works)) == len(g.hops)
		g.kept = waiting && !g.gone && (forwards || g.drops && len(g.hops) == 0)
		released = released || was && !g.kept
	}
	for _, w := range s.wanted {
		for _, g := range w.parts {
			if g.held {
				f.prune(g, works)
			}
		}
	}
	for _, g := range s.inKernel {
		review(g)
	}
	for _, g := range f.routes.classic {
		review(g)
	}
	if !waiting {
		clear(f.routes.classic)
	}
	if !released {
		return
	}
	for d := range f.routes.inherited.All {
		if g := f.routes.groupOf(d); g == nil || !g.kept {
			f.source.Requeue(d)
		}
	}
}

// prune takes the members that do not work out of a group. With none left it
// deletes the group, unless its policy was drop-upon-invalid.
func (f *FIB) prune(g *group, works func(sr.NextHop) bool) {
	if g.isDead(works) {
		_ = f.deleteGroup(g) // which has the next hops read again if it fails
		f.routes.reviewDue = true
		return
	}
	var shares []sr.Share
	for _, hop := range g.working(works) {
		shares = append(shares, sr.Share{Weight: float64(hop.Weight), Hops: []sr.NextHop{hop.NextHop}})
	}
	// When the kernel takes out the heaviest member, the anchor gets a part of the traffic.
	if len(g.hops) == 0 || slices.Equal(weigh(shares), g.hops) {
		return
	}
	want := GroupWant{Group: policy.Group{IPv6: g.ipv6}, Shares: shares, DropIfLost: g.drops, Policy: g.policy}
	inherited := g.inherited
	if f.writeGroup(&wantedGroup{GroupWant: want}, g, func(string) bool { return true }) != nil {
		f.Changed(NextHops)
	}
	g.inherited = inherited
}
