package rib

import (
	"cmp"
	"net/netip"
	"slices"
	"unique"

	"epe-agent/internal/policy"
	"epe-agent/internal/prefixmap"
	"epe-agent/internal/sr"
)

// Steers are the prefixes that the configuration steers.
type Steers = map[sr.Destination]policy.Intent

// Configuration is the source of the prefixes in the file.
const Configuration = "configuration"

// A routeTable holds coloured prefixes, and keeps them in their groups.
type routeTable struct {
	steers      Steers
	controllers []*adjRIB // in the order of their names
	frr         *adjRIB

	guard
	groups
}

// An adjRIB is the routes that one sender has sent.
type adjRIB struct {
	sender string
	// A full table has few distinct routes, and each is stored once.
	routes prefixmap.Map[unique.Handle[route]]
	// session counts, for each family, the times that its routes were marked stale.
	session  map[bool]int
	hasStale map[bool]bool
}

type route struct {
	intent  policy.Intent
	rank    policy.Rank
	session int
}

func newAdjRIB(sender string) *adjRIB {
	return &adjRIB{sender: sender, session: map[bool]int{}, hasStale: map[bool]bool{}}
}

func newRouteTable() routeTable { return routeTable{frr: newAdjRIB(FRR), groups: newGroups()} }

// from returns a sender's routes.
func (t *routeTable) from(sender string) *adjRIB {
	if sender == FRR {
		return t.frr
	}
	at, found := slices.BinarySearchFunc(t.controllers, sender, func(a *adjRIB, name string) int { return cmp.Compare(a.sender, name) })
	if !found {
		t.controllers = slices.Insert(t.controllers, at, newAdjRIB(sender))
	}
	return t.controllers[at]
}

func (t *routeTable) isEmpty() bool {
	return len(t.steers)+t.frr.routes.Len() == 0 && !slices.ContainsFunc(t.controllers, func(a *adjRIB) bool { return a.routes.Len() > 0 })
}

// choose returns what a prefix asks for. The configuration wins over the
// controllers, and they win over FRR.
func (t *routeTable) choose(d sr.Destination) policy.Request {
	request := func(intent policy.Intent, source string) policy.Request {
		return policy.Request{Destination: d, Group: policy.Group{VRF: d.VRF, IPv6: d.Prefix.Addr().Is6(), Intent: intent}, Source: source, YieldsToIGP: source == FRR}
	}
	if intent, ok := t.steers[d]; ok {
		return request(intent, Configuration)
	}
	if from, r := t.bestOfControllers(d); from != nil {
		return request(r.Value().intent, from.sender)
	}
	if r, ok := t.frr.routes.Get(d); ok {
		return request(r.Value().intent, FRR)
	}
	return policy.Request{Destination: d}
}

func (t *routeTable) bestOfControllers(d sr.Destination) (*adjRIB, unique.Handle[route]) {
	const usual = 4 // so that the slices need no allocation
	senders, routes := make([]*adjRIB, 0, usual), make([]unique.Handle[route], 0, usual)
	for _, from := range t.controllers {
		if r, ok := from.routes.Get(d); ok {
			senders, routes = append(senders, from), append(routes, r)
		}
	}
	switch len(routes) {
	case 0:
		return nil, unique.Handle[route]{}
	case 1:
		return senders[0], routes[0]
	}
	ranks := make([]*policy.Rank, len(routes))
	for i, r := range routes {
		ranks[i] = new(r.Value().rank)
	}
	at := best(ranks)
	return senders[at], routes[at]
}

// request returns what a prefix asks for and may have.
func (t *routeTable) request(d sr.Destination) policy.Request {
	if _, barred := t.barred[d]; barred {
		return policy.Request{Destination: d}
	}
	return t.choose(d)
}

// refile puts a prefix in the group that it belongs in after a change. Was is
// its request before that change.
func (t *routeTable) refile(was policy.Request) {
	now := t.choose(was.Destination)
	if t.bar(now.Destination, now.Asks()) {
		now = policy.Request{Destination: now.Destination}
	}
	t.move(was, now)
}

func (t *routeTable) configure(steers Steers) {
	var before []policy.Request
	for d, intent := range t.steers {
		if next, stays := steers[d]; !stays || next != intent {
			before = append(before, t.request(d))
		}
	}
	for d := range steers {
		if _, known := t.steers[d]; !known {
			before = append(before, t.request(d))
		}
	}
	t.steers = steers
	for _, was := range before {
		t.refile(was)
	}
}

// announce returns how many of the prefixes were beyond the limit.
func (t *routeTable) announce(from *adjRIB, routes Routes, limit int) (refused int) {
	r := route{intent: routes.Intent, rank: routes.Rank, session: -1}
	if from == t.frr { // it sends only its best path, and is compared with nobody
		r.rank = policy.Rank{}
	}
	var shared unique.Handle[route]
	for _, prefix := range routes.Prefixes {
		d := sr.InDefaultVRF(prefix)
		if from.routes.Len() >= limit && !from.routes.Has(d) {
			refused++
			continue
		}
		if session := from.session[prefix.Addr().Is6()]; session != r.session {
			r.session = session
			shared = unique.Make(r)
		}
		was := t.request(d)
		from.routes.Set(d, shared)
		t.refile(was)
	}
	return refused
}

func (t *routeTable) withdraw(from *adjRIB, prefix netip.Prefix) {
	if d := sr.InDefaultVRF(prefix); from.routes.Has(d) {
		was := t.request(d)
		from.routes.Delete(d)
		t.refile(was)
	}
}

func (a *adjRIB) markStale(ipv6 bool) {
	a.session[ipv6]++
	a.hasStale[ipv6] = true
}

func (t *routeTable) sweep(from *adjRIB, ipv6 bool) {
	if !from.hasStale[ipv6] {
		return
	}
	from.hasStale[ipv6] = false
	current := from.session[ipv6]
	for d, r := range from.routes.All {
		if d.Prefix.Addr().Is6() == ipv6 && r.Value().session != current {
			t.withdraw(from, d.Prefix)
		}
	}
}
