package fib

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// groups are our next-hop groups.
type groups struct {
	// mu keeps a failover and the counting apart from the loop. Only the loop adds
	// and removes groups, so it needs no lock to look them up.
	mu       sync.Mutex
	wanted   []*wantedGroup
	byKey    map[policy.Group]*wantedGroup
	inKernel map[NextHopID]*group
	foreign  map[NextHopID]bool // IDs in our block that another program has taken
	members  members

	limit int                   // the most routes that may point at one group
	works func(sr.NextHop) bool // as in the last Wants

	unowned map[*group]bool // those that no wanted group has, which go when their last route has
	untidy  bool            // some member may have no group left
	counts  counts
}

// A wantedGroup is a group of prefixes, and the kernel's groups that serve it.
type wantedGroup struct {
	GroupWant
	index int // in groups.wanted
	// parts is empty while its prefixes are left to plain routing. Otherwise it is
	// one group, unless they are too many for that: see parts.go.
	parts []*group
	err   error
}

// A group is one of our next-hop groups in the kernel. The routes of the last
// release have their next hops in themselves, and get a group with ID 0.
type group struct {
	id      NextHopID
	ipv6    bool
	members []Member
	hops    []sr.WeightedHop // the members that forward; replaced, never changed
	drops   bool             // it drops its packets, or will if its links fail

	owner   *wantedGroup // nil if it is nobody's part
	routes  atomic.Int64 // how many point at it
	pending int          // how many the batch that is being put together adds to that
	gone    bool         // it was deleted, and its routes with it
	// inherited means that it is as an earlier agent left it.
	inherited bool
	// held means that its owner leaves it so, during the wait after a restart.
	held bool
	// kept means that the wait after a restart keeps the routes that point at it.
	kept bool

	policy  policy.Key           // whom its packets are counted for
	counted map[NextHopID]uint64 // each member's packets, as far as they have been counted
}

func (s *groups) setMembers(g *group, members []Member) {
	g.members, g.hops = members, s.members.forwarding(members)
	g.drops = slices.ContainsFunc(members, func(m Member) bool { return m.ID.role() == blackhole || m.ID.role() == dropAnchor })
}

// readNextHops reads our next-hop objects. It costs nothing for each route.
func (f *FIB) readNextHops() error {
	s := &f.groups
	s.mu.Lock()
	defer s.mu.Unlock()
	objects, err := f.kernel.NextHops()
	if err != nil {
		return err
	}
	first := s.members.objects == nil
	s.members.reset()
	s.members.noAnchor, s.untidy = nil, true
	clear(s.foreign)
	for id, object := range objects {
		switch {
		case id >= firstMemberID:
			s.members.record(id, object)
		case object.Foreign || len(object.Members) == 0:
			s.foreign[id] = true
		case s.inKernel[id] == nil:
			g := &group{id: id, inherited: first}
			s.inKernel[id], s.unowned[g] = g, true
		}
	}
	for id, g := range s.inKernel {
		if object, exists := objects[id]; exists && !s.foreign[id] {
			s.setMembers(g, object.Members)
		} else {
			if f.groupIsGone(g); len(g.members) > len(g.hops) { // with no anchor, a failed link may be why
				f.repaired.Add(1)
			}
		}
	}
	if first {
		f.countGroup(&group{id: firstGroupID}) // to learn whether the kernel can
	}
	return nil
}

// groupIsGone records that the kernel has deleted a group's routes with it. It
// sends no event for the IPv4 ones.
func (f *FIB) groupIsGone(g *group) {
	g.gone, f.groups.untidy = true, true
	delete(f.groups.inKernel, g.id)
	delete(f.groups.unowned, g)
	if g.size() > 0 && len(*f.watched.Load()) > 0 {
		f.Changed(Matches)
	}
}

func (f *FIB) deleteGroup(g *group) error {
	f.countGroup(g)
	announced := 0
	if g.ipv6 { // IPv4 routes go without an event
		announced = g.size()
	}
	err := deleteNextHop(f.kernel, g.id, announced)
	if err == nil {
		f.groupIsGone(g)
	} else {
		f.Forget(NextHops)
	}
	return err
}

// applyGroups makes the kernel's groups those wanted.
func (f *FIB) applyGroups(wants Wants) {
	s := &f.groups
	isNew := s.setWanted(wants.Groups)
	if s.works = wants.Works; len(s.wanted) > 0 {
		s.limit = f.kernel.GroupLimit()
	}
	apply := func(w *wantedGroup) {
		up := f.upNow()
		s.mu.Lock() // for one group at a time, so that a failover need not wait for all
		moves := f.applyGroup(w, up)
		s.mu.Unlock()
		if isNew[w.index] || moves {
			f.source.RequeueGroup(w.Group)
		}
	}
	var ending []*group
	for _, w := range s.wanted {
		if f.isToBeVacated(w) {
			ending = append(ending, w.parts[0])
		} else {
			apply(w)
		}
	}
	f.vacate(ending)
	for _, g := range ending {
		apply(g.owner)
	}
	f.reviewInherited(wants.Works)
}

// setWanted replaces the list of wanted groups, and says which of them are new.
func (s *groups) setWanted(wants []GroupWant) (isNew []bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.wanted {
		w.index = -1
	}
	old := s.wanted
	s.wanted, isNew = make([]*wantedGroup, len(wants)), make([]bool, len(wants))
	for i, want := range wants {
		w := s.byKey[want.Group]
		if isNew[i] = w == nil; isNew[i] {
			w = &wantedGroup{}
			s.byKey[want.Group] = w
		}
		w.GroupWant, w.index, s.wanted[i] = want, i, w
	}
	for _, w := range old {
		if w.index < 0 {
			delete(s.byKey, w.Group)
			for len(w.parts) > 0 {
				s.disown(w.parts[0])
			}
		}
	}
	return isNew
}

// applyGroup gives a wanted group the kernel's groups that it should have, or
// none. It reports whether some of its prefixes may now belong elsewhere.
func (f *FIB) applyGroup(w *wantedGroup, up func(string) bool) (moves bool) {
	s, before, wasHeld, hadFailed := &f.groups, slices.Clone(w.parts), w.held(), w.err != nil
	w.parts, w.err = slices.DeleteFunc(w.parts, func(g *group) bool { return g.gone }), nil
	if len(w.parts) == 0 {
		f.claim(w)
	}
	if len(w.parts) == 0 {
		w.err = f.applyPart(w, nil, up)
	} else {
		for _, g := range slices.Clone(w.parts) {
			w.err = cmp.Or(w.err, f.applyPart(w, g, up))
		}
	}
	isTooLarge := slices.ContainsFunc(w.parts, func(g *group) bool { return g.size() > s.limit })
	return w.held() != wasHeld || len(w.parts) > 0 && (hadFailed || isTooLarge || !slices.Equal(w.parts, before))
}

// applyPart brings one part of a wanted group into line, or makes the first if g
// is nil. If that fails the part goes, as plain routing is better than a path
// that is no longer wanted. The exception is a link whose failure the kernel has
// yet to report: the plan is out of date then, and the next one knows better.
func (f *FIB) applyPart(w *wantedGroup, g *group, up func(string) bool) (err error) {
	if g != nil {
		if g.held = holds(w, g, f.groups.works, up); g.held {
			return nil
		}
	}
	if w.steers() {
		if err = f.writeGroup(w, g, up); err == nil {
			return nil
		}
		if f.Forget(NextHops); errors.Is(err, syscall.ENETDOWN) {
			f.Forget(Links | Matches)
			return err
		}
	}
	if g != nil {
		err = errors.Join(err, f.deleteGroup(g))
		f.groups.disown(g)
	}
	return err
}

// liveHops returns the next hops that a group should have while these links are up.
func (w *GroupWant) liveHops(up func(string) bool) []sr.WeightedHop {
	if live := sr.Live(w.Shares, up); len(live) > 0 {
		return weigh(live)
	}
	return weigh(sr.Live(w.Standby, up))
}

// writeGroup replaces the members of g if they differ from those wanted, or
// creates a part if g is nil.
func (f *FIB) writeGroup(w *wantedGroup, g *group, up func(string) bool) error {
	s, hops := &f.groups, w.liveHops(up)
	if g == nil && len(hops) == 0 && !w.Drop {
		return nil // its prefixes stay on plain routing until the IGP has repaired the path
	}
	members, err := f.makeMembers(w, hops)
	if err != nil {
		return err
	}
	if g == nil {
		_, err := f.addPart(w, members)
		return err
	}
	changed := !slices.Equal(members, g.members)
	if changed || g.policy != w.Policy && !g.inherited {
		f.countGroup(g)
	}
	if changed {
		s.untidy = true
		if err := f.kernel.WriteNextHop(NextHopOp{Replace, g.id, NextHopObject{Members: members}, g.size()}); err != nil {
			return fmt.Errorf("the kernel refused its next-hop group: %w", err)
		}
		s.setMembers(g, members)
		clear(g.counted) // a replace sets the kernel's counts to zero
	}
	g.policy, g.inherited = w.Policy, false
	return nil
}

// makeMembers returns a group's members, and makes those that the kernel lacks.
func (f *FIB) makeMembers(w *wantedGroup, hops []sr.WeightedHop) (members []Member, err error) {
	add := func(r role, hop sr.WeightedHop) error {
		id, err := f.groups.members.ensure(f.kernel, r, w.Group.IPv6, hop.NextHop)
		if err == nil {
			members = append(members, Member{id, hop.Weight})
		}
		return err
	}
	if w.Drop { // a blackhole must be a group's only member
		err = add(blackhole, sr.WeightedHop{Weight: 1})
		return members, err
	}
	for _, hop := range hops {
		if err := add(forwarder, hop); err != nil {
			return nil, err
		}
	}
	last := anchor
	if w.DropIfLost {
		last = dropAnchor
	}
	// A group can do without its anchor, until it has no other member.
	if err := add(last, sr.WeightedHop{Weight: 1}); err != nil && (f.groups.members.noAnchor == nil || len(members) == 0) {
		return nil, err
	}
	return members, nil
}

// FailOver moves the groups whose links have gone down to their other next hops
// or their standby paths. It does not wait for the loop.
func (f *FIB) FailOver() {
	s, up := &f.groups, f.upNow()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.wanted {
		for _, g := range w.parts {
			if g.gone || g.held || w.Drop {
				continue
			}
			// The kernel has taken out the members on those links by itself.
			left := slices.DeleteFunc(slices.Clone(g.hops), func(h sr.WeightedHop) bool { return !up(h.Link) })
			if len(left) < len(g.hops) && !slices.Equal(left, w.liveHops(up)) && f.writeGroup(w, g, up) != nil {
				f.Changed(NextHops) // the loop tries again, and reports it
			}
		}
	}
}

// collectGarbage deletes the groups that have no routes left, and the members
// that have no group left.
func (f *FIB) collectGarbage() (err error) {
	s := &f.groups
	s.mu.Lock()
	defer s.mu.Unlock()
	s.disownEmptyParts(f.routes.failed)
	for g := range s.unowned {
		if g.size() == 0 && !g.kept {
			err = errors.Join(err, f.deleteGroup(g))
		}
	}
	if !s.untidy {
		return err
	}
	used := map[NextHopID]bool{}
	for _, g := range s.inKernel {
		for _, m := range g.members {
			used[m.ID] = true
		}
	}
	for id := range s.members.objects {
		if !used[id] {
			err = errors.Join(err, s.members.remove(f.kernel, id))
		}
	}
	s.untidy = err != nil
	return err
}
