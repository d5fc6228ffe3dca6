package fib

import (
	"fmt"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// Unless nexthop_compat_mode is 0, the kernel announces every route of a group
// when the group changes, all in one call. zebra exits if that overflows its
// socket. So prefixes that are too many for one such burst are spread over several
// of the kernel's groups, which have the same members. These are the parts of a
// wanted group. They are written one after another, as fast as zebra reads.

func (w *wantedGroup) held() bool {
	return slices.ContainsFunc(w.parts, func(g *group) bool { return g.held })
}

func (w *wantedGroup) routes() (n int) {
	for _, g := range w.parts {
		n += g.size()
	}
	return n
}

func (s *groups) own(w *wantedGroup, g *group) {
	g.owner, w.parts = w, append(w.parts, g)
	delete(s.unowned, g)
}

func (s *groups) disown(g *group) {
	g.owner.parts = slices.DeleteFunc(g.owner.parts, func(part *group) bool { return part == g })
	if g.owner, g.held = nil, false; !g.gone {
		s.unowned[g] = true
	}
}

// disownEmptyParts leaves each wanted group one part with room. One with prefixes
// that the kernel has refused keeps all, or each new try could make a part again.
func (s *groups) disownEmptyParts(failed map[sr.Destination]failure) {
	retrying := map[policy.Group]bool{}
	for _, failure := range failed {
		retrying[failure.group] = true
	}
	for _, w := range s.wanted {
		if len(w.parts) < 2 || retrying[w.Group] {
			continue
		}
		for i := len(w.parts) - 1; i >= 0; i-- {
			g := w.parts[i]
			canDoWithout := func(other *group) bool { return other != g && !other.gone && other.size() < s.limit }
			if g.size() == 0 && slices.ContainsFunc(w.parts, canDoWithout) {
				s.disown(g)
			}
		}
	}
}

// addPart creates a part with these members. The caller holds the groups' lock.
func (f *FIB) addPart(w *wantedGroup, members []Member) (*group, error) {
	s := &f.groups
	g := &group{id: s.freeGroupID(w.Group), policy: w.Policy}
	s.untidy = true
	if err := f.kernel.WriteNextHop(NextHopOp{Action: Create, ID: g.id, Object: NextHopObject{Members: members}}); err != nil {
		return nil, fmt.Errorf("the kernel refused its next-hop group: %w", err)
	}
	s.setMembers(g, members)
	s.inKernel[g.id] = g
	s.own(w, g)
	return g, nil
}

// partFor returns the part that a prefix should point at, or nil for plain
// routing. Have is the group that it points at now, or nil.
func (f *FIB) partFor(w *wantedGroup, have *group) *group {
	s := &f.groups
	if have != nil && have.owner == w && have.size()+have.pending <= s.limit {
		return have
	}
	var full *group
	for _, g := range w.parts {
		switch isGuess := g.held && g.drops && len(w.Shares) == 0; {
		case g.gone, isGuess && g != have: // no new prefix is dropped on a guess
		case g.size()+g.pending < s.limit:
			return g
		default:
			full = g
		}
	}
	if full == nil || w.err != nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	g, err := f.addPart(w, full.members)
	if w.err = err; err != nil { // which has the next pass queue its prefixes again
		f.Forget(NextHops)
		return nil
	}
	g.held, g.inherited = full.held, full.inherited
	return g
}
