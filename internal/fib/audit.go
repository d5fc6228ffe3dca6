package fib

import (
	"fmt"
	"sync"
	"time"

	"epe-agent/internal/prefixmap"
	"epe-agent/internal/sr"
)

// This file finds out what others have done to the steered routes: from the
// kernel's events, and by a dump when events were lost or an audit is due.

// A dump walks the kernel's whole table, so the larger that is, the rarer they are.
// With a million routes, one comes at most every 10 seconds, and an audit every 17 minutes.
const (
	pausePerRoute = 10 * time.Microsecond
	auditPerRoute = time.Millisecond
	leastAudit    = 30 * time.Second
)

// readRoutesIfDue returns when the next dump is due.
func (f *FIB) readRoutesIfDue(now time.Time) (time.Time, error) {
	r := &f.routes
	due := func() time.Time {
		switch size := time.Duration(max(r.walked, r.installed.Len())); {
		case size == 0 && len(f.groups.inKernel) == 0: // a router that steers nothing is spared
			return time.Time{}
		case f.isStale(Routes):
			return r.readAt.Add((size * pausePerRoute).Truncate(100 * time.Millisecond))
		default:
			return r.readAt.Add(max(leastAudit, size*auditPerRoute))
		}
	}
	if at := due(); r.readAt.IsZero() || !at.IsZero() && !now.Before(at) {
		f.Forget(Routes)
		if err := f.refresh(Routes, f.readRoutes); err != nil {
			return time.Time{}, err
		}
		r.readAt = now
	}
	return due(), nil
}

// readRoutes compares the kernel's steered routes with those that we know of.
func (f *FIB) readRoutes() error {
	r, walked, known := &f.routes, 0, f.routes.installed.Len()
	var seen prefixmap.Set
	rivals := f.rivals.beginDump()
	err := f.kernel.Routes(rivals, func(route IPRoute) {
		if walked++; !route.Ours() {
			f.rivals.note(route, true)
			return
		}
		if known > 0 {
			seen.Set(route.Destination, true)
		}
		f.found(route)
	})
	if err != nil {
		return err
	}
	r.walked = walked
	for _, d := range f.rivals.endDump() {
		f.source.Requeue(d)
	}
	if known == 0 {
		return nil
	}
	for d, g := range r.installed.All {
		if g.gone {
			r.forget(d)
		} else if !seen.Has(d) {
			r.doubtful.Set(d, true)
			f.source.Requeue(d)
		}
	}
	return nil
}

// found records a route of ours that a dump gave.
func (f *FIB) found(route IPRoute) {
	r, d := &f.routes, route.Destination
	have, g := r.groupOf(d), f.groups.inKernel[route.Group]
	switch {
	case route.Group == 0 && have != nil && have.id != 0:
		// A take-over was cut short, and the prefix has both routes.
		r.halfTaken = append(r.halfTaken, d)
		return
	case route.Group == 0:
		g = r.classicGroup(route.Hops)
	case g == nil: // its group is another program's, or newer than our list
		return
	case have != nil && have.id == 0:
		r.halfTaken = append(r.halfTaken, d)
	}
	if g == have {
		r.doubtful.Delete(d)
		return
	}
	r.record(d, have, g)
	r.inherited.Set(d, true)
	r.reviewDue = true
}

// classicGroup returns the stand-in group of the last release's routes with these next hops.
func (r *routes) classicGroup(hops []sr.WeightedHop) *group {
	key := fmt.Sprint(hops)
	if r.classic[key] == nil {
		r.classic[key] = &group{hops: hops, drops: len(hops) == 0}
	}
	return r.classic[key]
}

// routeEvents are the kernel's events that concern steered routes, on their way to the loop.
type routeEvents struct {
	mu     sync.Mutex
	events []routeEvent
}

type routeEvent struct {
	sr.Destination
	kind  routeEventKind
	group NextHopID
}

type routeEventKind int

const (
	oursDeleted  routeEventKind = iota
	displaced                   // another program has added a route with our metric
	rivalChanged                // zebra has started or stopped preferring another route to BGP's
)

// maxRouteEvents is the most that are kept. With more, a dump is cheaper.
const maxRouteEvents = 1 << 16

// RouteEvent reports that someone else has added or deleted an IP route. On a
// router with a full table nearly all are of no concern, and cost two searches.
func (f *FIB) RouteEvent(route IPRoute, added bool) {
	switch {
	case route.Ours() && added:
		f.Changed(Routes)
	case route.Ours():
		f.queueEvent(routeEvent{route.Destination, oursDeleted, route.Group})
	case route.Metric == Metric && added:
		f.queueEvent(routeEvent{Destination: route.Destination, kind: displaced})
	}
	if !route.Ours() && f.rivals.note(route, added) {
		f.queueEvent(routeEvent{Destination: route.Destination, kind: rivalChanged})
	}
	if f.isWatched(route.Prefix) {
		f.Changed(Matches)
	}
}

func (f *FIB) queueEvent(e routeEvent) {
	f.events.mu.Lock()
	defer f.events.mu.Unlock()
	if len(f.events.events) >= maxRouteEvents && e.kind != rivalChanged {
		f.Changed(Routes)
		return
	}
	f.events.events = append(f.events.events, e)
	f.wakePrefixes()
}

// takeRouteEvents has the prefixes that events were about looked at again.
func (f *FIB) takeRouteEvents() {
	f.events.mu.Lock()
	events := f.events.events
	f.events.events = nil
	f.events.mu.Unlock()

	r := &f.routes
	var ops []RouteOp
	for _, e := range events {
		switch g := r.groupOf(e.Destination); {
		case e.kind == rivalChanged:
		case g == nil, e.kind == oursDeleted && g.id != e.group:
			continue
		case e.kind == displaced: // ours goes too, in case it was not replaced
			ops = append(ops, RouteOp{Delete, e.Destination, g.id})
			r.forget(e.Destination)
		default:
			r.doubtful.Set(e.Destination, true)
		}
		f.source.Requeue(e.Destination)
	}
	f.deleteRoutes(ops)
	f.finishTakeOvers()
}
