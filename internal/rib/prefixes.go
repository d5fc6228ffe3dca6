package rib

import (
	"net/netip"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// This file is how prefixes leave the RIB: as changes for the kernel, which
// never pass through the plan, and as answers for show.

// Changes fills the slice's capacity with the requests of prefixes that have
// changed or were queued again, as far as there are any.
func (r *RIB) Changes(into []policy.Request) []policy.Request {
	r.mu.Lock()
	defer r.mu.Unlock()
	for into = into[:0]; len(into) < cap(into); {
		d, ok := r.table.routes.next()
		if !ok {
			break
		}
		into = append(into, r.table.routes.request(d))
	}
	return into
}

// Requeue has Changes return a prefix, whether or not it asks to be steered.
func (r *RIB) Requeue(d sr.Destination) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.table.routes.changed.Set(d, true)
}

// RequeueGroup has Changes return every prefix of a group, after those of the
// groups that were queued before it.
func (r *RIB) RequeueGroup(g policy.Group) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.table.routes.replays = append(r.table.routes.replays, g)
}

// EachPrefix calls visit for a group's prefixes, in no order, until it returns
// false. Visit must not call the RIB.
func (r *RIB) EachPrefix(g policy.Group, visit func(sr.Destination) bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if members := r.table.routes.members[g]; members != nil {
		members.All(func(d sr.Destination, _ bool) bool { return visit(d) })
	}
}

// Prefixes returns the number of a group's prefixes, and all of them in order
// or else only the lowest.
func (r *RIB) Prefixes(g policy.Group, all bool) (prefixes []netip.Prefix, count int) {
	r.EachPrefix(g, func(d sr.Destination) bool {
		if count++; all || count == 1 {
			prefixes = append(prefixes, d.Prefix)
		} else if d.Prefix.Compare(prefixes[0]) < 0 {
			prefixes[0] = d.Prefix
		}
		return true
	})
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return prefixes, count
}

// Request returns what one prefix asks for.
func (r *RIB) Request(d sr.Destination) policy.Request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.table.routes.choose(d)
}

// Lookup returns the request of the longest prefix that contains a target and
// asks to be steered. If that prefix is barred, it also returns the address
// that it would capture.
func (r *RIB) Lookup(target sr.Target) (request policy.Request, captures netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for d := range target.Covering(0) {
		if request := r.table.routes.choose(d); request.Asks() {
			return request, r.table.routes.barred[d]
		}
	}
	return policy.Request{}, netip.Addr{}
}

// Covering returns the requests of all the prefixes that contain a target, ask to
// be steered and are not barred, the longest first.
func (r *RIB) Covering(target sr.Target) (requests []policy.Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for d := range target.Covering(0) {
		if request := r.table.routes.choose(d); request.Asks() && !r.table.routes.barred[d].IsValid() {
			requests = append(requests, request)
		}
	}
	return requests
}
