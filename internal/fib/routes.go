package fib

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/prefixmap"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

// routes are the steered routes in the kernel. They are for the loop's goroutine.
type routes struct {
	// installed has the group of each. It may be one that is gone, as forgetting
	// a group's routes one by one would make its deletion slow.
	installed prefixmap.Map[*group]
	// inherited are those that were found in the kernel, and that nobody has asked for yet.
	inherited prefixmap.Set
	// doubtful are those that a dump or an event says are not there. An IPv6 dump
	// misses routes while the table changes, so they are never simply forgotten.
	doubtful prefixmap.Set
	failed   map[sr.Destination]failure
	classic  map[string]*group // the stand-ins for groups, by their next hops

	// halfTaken have a route of ours beside a classic one, which has yet to be deleted.
	halfTaken []sr.Destination

	keeping   bool // the wait after a restart is on
	reviewDue bool // some inherited route may not be one to keep

	readAt time.Time // when they were last dumped
	walked int       // the routes that that dump gave

	requests []policy.Request // a buffer
}

type failure struct {
	group policy.Group
	err   error
}

func (g *group) size() int { return int(g.routes.Load()) }

// groupOf returns the group that a prefix's route points at, or nil if it has no route.
func (r *routes) groupOf(d sr.Destination) *group {
	if g, _ := r.installed.Get(d); g != nil && !g.gone {
		return g
	}
	return nil
}

// record notes that a prefix's route points at a group. Before is the group
// that it pointed at until now, or nil.
func (r *routes) record(d sr.Destination, before, g *group) {
	if before != nil {
		before.routes.Add(-1)
	}
	g.routes.Add(1)
	g.ipv6 = d.Prefix.Addr().Is6()
	r.installed.Set(d, g)
	r.doubtful.Delete(d)
}

func (r *routes) forget(d sr.Destination) {
	if g, _ := r.installed.Get(d); g != nil {
		g.routes.Add(-1)
		r.installed.Delete(d)
	}
	r.inherited.Delete(d)
	r.doubtful.Delete(d)
}

const (
	// routesPerBatch are taken from the RIB at a time.
	routesPerBatch = 1024
	// batchesPerCall keep the loop for about a tenth of a second.
	batchesPerCall = 32
)

// retryFailures queues prefixes that the kernel refused, but never so many that
// trying them again is all that the loop does.
func (r *routes) retryFailures(source *rib.RIB) {
	n := 0
	for d := range r.failed {
		if source.Requeue(d); n == routesPerBatch {
			return
		}
		n++
	}
}

// A routeWrite is an operation, and what is known if it succeeds.
type routeWrite struct {
	key        policy.Group
	have, want *group
	isRetry    bool
}

// reserve counts a write in its groups' sizes before it is done, or with -1 takes that back.
func (w routeWrite) reserve(n int) {
	if w.have != nil {
		w.have.pending -= n
	}
	if w.want != nil {
		w.want.pending += n
	}
}

// writeRoutes brings changed prefixes into line, and reports whether there are more.
func (f *FIB) writeRoutes() (more bool) {
	r := &f.routes
	if r.requests == nil {
		r.requests = make([]policy.Request, 0, routesPerBatch)
	}
	var ops []RouteOp
	var writes []routeWrite
	var inBatch prefixmap.Set
	for range batchesPerCall {
		requests := f.source.Changes(r.requests)
		if len(requests) == 0 {
			return false
		}
		ops, writes, inBatch = ops[:0], writes[:0], prefixmap.Set{}
		for _, request := range requests {
			if op, write, needed := f.decide(request); needed && !inBatch.Has(op.Destination) {
				inBatch.Set(op.Destination, true)
				write.reserve(1)
				ops, writes = append(ops, op), append(writes, write)
			}
		}
		if len(ops) == 0 {
			continue
		}
		failures := f.kernel.WriteRoutes(ops)
		for i, op := range ops {
			writes[i].reserve(-1)
			f.written(op, writes[i], failures[i])
		}
		f.finishTakeOvers()
	}
	return true
}

// decide returns the one write that takes a prefix nearer to what it asks for.
func (f *FIB) decide(request policy.Request) (op RouteOp, write routeWrite, needed bool) {
	r, d := &f.routes, request.Destination
	w := f.wantedBy(request)
	have, _ := r.installed.Get(d)
	if w != nil && have != nil && have.owner == nil {
		f.claimPart(w, have)
	}
	if have != nil && have.gone {
		have = nil
		r.forget(d)
	}
	_, isRetry := r.failed[d]
	delete(r.failed, d)
	var want *group // nil for plain routing
	if w != nil {
		want = f.partFor(w, have)
	} else if f.isSteerable(request) { // its group will be planned, and is queued again then
		return op, write, false
	}
	kept := f.keeps(d, have, want)
	if kept && !r.doubtful.Has(d) {
		return op, write, false
	}
	if (have == nil || kept) && !f.mayCreate(request, want) {
		return op, write, false
	}
	if have == want {
		r.inherited.Delete(d)
	}
	op, write = RouteOp{Destination: d}, routeWrite{request.Group, have, want, isRetry}
	switch doubtful := r.doubtful.Has(d); {
	case have == want && !doubtful:
		return op, write, false
	case have == nil || have == want || kept: // a route in doubt stays if it is there, as a create then fails
		op.Action, op.Group = Create, want.id
	case want == nil || doubtful: // the route that a replace would hit may be another program's
		op.Action, op.Group = Delete, have.id
	case have.id == 0: // zebra must see the classic route deleted, and would not see it replaced
		op.Action, op.Group = AddBeside, want.id
	default:
		op.Action, op.Group = Replace, want.id
	}
	return op, write, true
}

func (f *FIB) isSteerable(request policy.Request) bool {
	return request.Asks() && (!request.YieldsToIGP || !f.rivals.has(request.Destination))
}

// wantedBy returns the group that a prefix belongs in, if that has been planned.
func (f *FIB) wantedBy(request policy.Request) *wantedGroup {
	if !f.isSteerable(request) {
		return nil
	}
	return f.groups.byKey[request.Group]
}

// keeps reports whether the wait after a restart keeps a prefix where it is. It
// keeps one that is being dropped only until it has somewhere to go.
func (f *FIB) keeps(d sr.Destination, have, want *group) bool {
	if have == nil || have == want || !have.kept || !f.routes.inherited.Has(d) {
		return false
	}
	f.groups.mu.Lock()
	defer f.groups.mu.Unlock()
	return len(have.hops) > 0 || want == nil
}

func isAbsent(err error) bool { return errors.Is(err, syscall.ESRCH) }

// written records the result of a write.
func (f *FIB) written(op RouteOp, write routeWrite, err error) {
	r, d := &f.routes, op.Destination
	exists := errors.Is(err, syscall.EEXIST)
	switch {
	case op.Action == Delete && (err == nil || isAbsent(err)):
		if r.forget(d); write.want != nil {
			f.source.Requeue(d)
		}
	case err == nil:
		if write.have == write.want {
			f.repaired.Add(1)
		}
		if op.Action == AddBeside {
			r.halfTaken = append(r.halfTaken, d)
		}
		r.record(d, write.have, write.want)
		r.inherited.Delete(d)
	case exists && op.Action == Create && write.have != nil: // it was there after all
		return
	default:
		if exists { // unless it is one of ours that a dump has missed
			err = fmt.Errorf("another program has a route with metric %d", Metric)
		}
		if op.Action == Replace { // the next try deletes it first, as its path is no longer wanted
			r.doubtful.Set(d, true)
		}
		if op.Action == Delete {
			write.key = policy.Group{}
		}
		if r.failed[d] = (failure{write.key, err}); !write.isRetry {
			f.Forget(Routes)
		}
		f.Forget(NextHops)
		return
	}
	if f.isWatched(d.Prefix) { // we get no events for our own changes
		f.Changed(Matches)
	}
}

// finishTakeOvers deletes the classic routes that have one of ours beside them.
func (f *FIB) finishTakeOvers() {
	var ops []RouteOp
	for _, d := range f.routes.halfTaken {
		ops = append(ops, RouteOp{Action: Delete, Destination: d})
	}
	f.routes.halfTaken = nil
	f.deleteRoutes(ops)
}

// deleteRoutes deletes routes that are no longer recorded. The next dump finds any that stay.
func (f *FIB) deleteRoutes(ops []RouteOp) {
	for _, err := range f.writeInBatches(ops) {
		if !isAbsent(err) {
			f.Changed(Routes)
		}
	}
}

// writeInBatches writes any number of routes, and returns the failures by index.
// zebra hears of each route, and is waited for only between batches.
func (f *FIB) writeInBatches(ops []RouteOp) map[int]error {
	failures, first := map[int]error{}, 0
	for batch := range slices.Chunk(ops, routesPerBatch) {
		for i, err := range f.kernel.WriteRoutes(batch) {
			failures[first+i] = err
		}
		first += len(batch)
	}
	return failures
}
