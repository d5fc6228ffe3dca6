package rib

import (
	"cmp"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// A guard bars the prefixes that would become the route to a controller or a
// BGP neighbor. Steering those could cut the session that they came by.
type guard struct {
	guarded []guarded // in order
	barred  map[sr.Destination]netip.Addr
	// barsChanged means that barred has changed since the last snapshot.
	barsChanged bool
}

// A guarded address is captured by the prefixes that contain it and are at
// least as long as the kernel's route to it.
type guarded struct {
	sr.Target
	shortest int
}

func compareTargets(a guarded, b sr.Target) int {
	return cmp.Or(cmp.Compare(a.VRF, b.VRF), a.Address.Compare(b.Address))
}

// captured returns the lowest guarded address that a prefix would capture.
func (g *guard) captured(d sr.Destination) (netip.Addr, bool) {
	first, _ := slices.BinarySearchFunc(g.guarded, sr.Target{VRF: d.VRF, Address: d.Prefix.Addr()}, compareTargets)
	for _, t := range g.guarded[first:] {
		if t.VRF != d.VRF || !d.Prefix.Contains(t.Address) {
			break
		}
		if d.Prefix.Bits() >= t.shortest {
			return t.Address, true
		}
	}
	return netip.Addr{}, false
}

// bar records whether a prefix is barred, and reports that. Asks says whether
// it asks to be steered.
func (g *guard) bar(d sr.Destination, asks bool) bool {
	address, captures := g.captured(d)
	was, wasBarred := g.barred[d]
	switch barred := asks && captures; {
	case barred && address != was:
		if g.barred == nil {
			g.barred = map[sr.Destination]netip.Addr{}
		}
		g.barred[d], g.barsChanged = address, true
	case !barred && wasBarred:
		delete(g.barred, d)
		g.barsChanged = true
	}
	return asks && captures
}

// setGuarded replaces the guarded addresses, given the kernel's route to each.
func (t *routeTable) setGuarded(routes map[sr.Target]sr.Match) {
	next := make([]guarded, 0, len(routes))
	for target, match := range routes {
		shortest := max(match.Prefix.Bits(), 0)
		if match.Ours { // what lies under our route is unknown until it is gone
			shortest = 0
		}
		next = append(next, guarded{target, shortest})
	}
	slices.SortFunc(next, func(a, b guarded) int { return compareTargets(a, b.Target) })
	if slices.Equal(next, t.guarded) {
		return
	}
	t.guarded = next
	for d := range t.barred {
		t.refile(t.request(d))
	}
	for _, g := range next {
		for d := range g.Covering(g.shortest) {
			t.refile(t.request(d))
		}
	}
}
