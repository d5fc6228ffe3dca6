package fib

import "slices"

// When an IPv4 group is deleted while routes point at it, the kernel walks its
// whole table to find them (__remove_nexthop_fib in net/ipv4/nexthop.c). For one
// large group that is the quickest way to be rid of its routes. For a thousand
// small ones beside a full table, it would hold the loop for most of a minute.

// walkPerDeletion is about how many routes the kernel walks past in the time
// that it takes to delete one, and to tell zebra of it.
const walkPerDeletion = 256

// isCheaperToVacate reports whether a group's routes are better deleted one by one than with it.
func (f *FIB) isCheaperToVacate(g *group) bool {
	return !g.ipv6 && !g.gone && g.size() > 0 && g.size()*walkPerDeletion < f.routes.installed.Len()
}

// isToBeVacated reports whether a wanted group is a small one that is about to lose its only part.
func (f *FIB) isToBeVacated(w *wantedGroup) bool {
	if w.steers() || len(w.parts) != 1 || !f.isCheaperToVacate(w.parts[0]) {
		return false
	}
	up := f.upNow()
	f.groups.mu.Lock()
	defer f.groups.mu.Unlock()
	return !holds(w, w.parts[0], f.groups.works, up)
}

// vacate comes before the deletion of groups, and deletes the routes of those for
// which that is cheaper. A route that stays after all goes with its group.
func (f *FIB) vacate(groups []*group) {
	small := map[NextHopID]bool{}
	for _, g := range groups {
		if f.isCheaperToVacate(g) {
			small[g.id] = true
		}
	}
	if len(small) < 2 { // finding the routes is a walk too
		return
	}
	var ops []RouteOp
	for d, g := range f.routes.installed.All {
		if small[g.id] && !g.gone {
			ops = append(ops, RouteOp{Action: Delete, Destination: d, Group: g.id})
		}
	}
	slices.SortFunc(ops, func(a, b RouteOp) int { return a.Destination.Compare(b.Destination) }) // the kernel is quickest so
	failures := f.writeInBatches(ops)
	for i, op := range ops {
		if f.routes.inherited.Has(op.Destination) { // it may ask for another group by now
			f.source.Requeue(op.Destination)
		}
		if failures[i] == nil {
			f.written(op, routeWrite{}, nil)
		}
	}
}
