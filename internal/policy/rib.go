package policy

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// A Rank holds what BGP's decision process compares (RFC 4271 §9.1).
type Rank struct {
	LocalPref  uint32
	PathLength int
	Origin     uint8
	NeighborAS sr.ASN
	MED        uint32
	Internal   bool
	RouterID   netip.Addr // ORIGINATOR_ID, if there is one
	Clusters   int
}

// best returns the index of the best of several routes to one destination. They
// are in the order of their controllers' names, which is the last tie-break.
func best(ranks []*Rank) int {
	if len(ranks) == 1 {
		return 0
	}
	running := slices.Clone(ranks)
	keep := func(compare func(a, b *Rank) int) {
		rivals := slices.Clone(running)
		running = slices.DeleteFunc(running, func(r *Rank) bool {
			return slices.ContainsFunc(rivals, func(rival *Rank) bool { return compare(rival, r) < 0 })
		})
	}
	keep(func(a, b *Rank) int {
		return cmp.Or(cmp.Compare(b.LocalPref, a.LocalPref), cmp.Compare(a.PathLength, b.PathLength), cmp.Compare(a.Origin, b.Origin))
	})
	keep(func(a, b *Rank) int { // MED counts only within one neighboring AS
		if a.NeighborAS != b.NeighborAS {
			return 0
		}
		return cmp.Compare(a.MED, b.MED)
	})
	keep(func(a, b *Rank) int {
		return cmp.Or(trueFirst(b.Internal, a.Internal), a.RouterID.Compare(b.RouterID), cmp.Compare(a.Clusters, b.Clusters))
	})
	return slices.Index(ranks, running[0])
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	default:
		return 1
	}
}

// An NLRI names a candidate path in BGP.
type NLRI struct {
	Key
	Distinguisher uint32
}

// An Update is what one BGP UPDATE says.
type Update struct {
	WithdrawnPaths  []NLRI
	Paths           []*CandidatePath
	WithdrawnRoutes []netip.Prefix
	Routes          []Routes
}

// Routes are prefixes that ask for the same policies.
type Routes struct {
	Prefixes []netip.Prefix
	Intent   Intent
	Rank     Rank
}

// A Family is one of the four kinds of thing that a controller sends.
type Family struct{ Paths, IPv6 bool }

// Limits bound what one controller may have in the RIB.
type Limits struct{ Paths, Routes int }

// Usage is what one controller has in the RIB.
type Usage struct {
	Paths, Routes int
	Refused       int // announcements beyond the limits, since it connected
}

// A RIB holds the paths and coloured routes of the configuration and of every
// controller. It is not safe for concurrent use.
type RIB struct {
	paths   map[NLRI][]offer[*CandidatePath]
	sorted  []Entry
	changed map[NLRI]bool // since sorted was made
	usage   map[string]*Usage

	steers map[netip.Prefix]Intent // from the configuration
	routes map[netip.Prefix][]offer[*route]
	groups map[groupKey]*group
	barred map[netip.Prefix]netip.Addr
}

type offer[T any] struct {
	controller string
	value      T
	stale      bool
}

type route struct {
	intent Intent
	rank   Rank
}

// NewRIB returns an empty RIB.
func NewRIB() *RIB {
	return &RIB{
		paths: map[NLRI][]offer[*CandidatePath]{}, changed: map[NLRI]bool{}, usage: map[string]*Usage{},
		routes: map[netip.Prefix][]offer[*route]{}, groups: map[groupKey]*group{},
	}
}

// Configure replaces what comes from the configuration.
func (r *RIB) Configure(paths []*CandidatePath, steers map[netip.Prefix]Intent) {
	r.sorted = slices.DeleteFunc(slices.Clone(r.sorted), func(e Entry) bool { return e.Origin == FromConfig })
	for _, path := range paths {
		r.sorted = append(r.sorted, Entry{CandidatePath: path})
	}
	slices.SortFunc(r.sorted, compareEntries)
	both := slices.AppendSeq(slices.Collect(maps.Keys(r.steers)), maps.Keys(steers))
	for _, prefix := range both {
		r.ungroup(prefix)
	}
	r.steers = steers
	for _, prefix := range both {
		r.regroup(prefix)
	}
}

// Usage returns what a controller has in the RIB.
func (r *RIB) Usage(controller string) Usage {
	if u := r.usage[controller]; u != nil {
		return *u
	}
	return Usage{}
}

// Apply takes in a controller's UPDATE. What is beyond the limits is refused,
// and what the controller sent before stays.
func (r *RIB) Apply(controller string, u Update, limits Limits) {
	usage := r.usage[controller]
	if usage == nil {
		usage = &Usage{}
		r.usage[controller] = usage
	}
	for _, nlri := range u.WithdrawnPaths {
		if r.paths[nlri] != nil {
			remove(r.paths, nlri, controller, &usage.Paths)
			r.changed[nlri] = true
		}
	}
	for _, path := range u.Paths {
		if nlri := (NLRI{path.Key, path.Discriminator}); put(r.paths, nlri, controller, path, &usage.Paths, limits.Paths) {
			r.changed[nlri] = true
		} else {
			usage.Refused++
		}
	}
	for _, prefix := range u.WithdrawnRoutes {
		if r.routes[prefix] != nil {
			r.ungroup(prefix)
			remove(r.routes, prefix, controller, &usage.Routes)
			r.regroup(prefix)
		}
	}
	for _, routes := range u.Routes {
		shared := &route{routes.Intent, routes.Rank}
		for _, prefix := range routes.Prefixes {
			r.ungroup(prefix)
			if !put(r.routes, prefix, controller, shared, &usage.Routes, limits.Routes) {
				usage.Refused++
			}
			r.regroup(prefix)
		}
	}
}

func find[T any](offers []offer[T], controller string) (int, bool) {
	return slices.BinarySearchFunc(offers, controller, func(o offer[T], name string) int { return cmp.Compare(o.controller, name) })
}

func put[K comparable, T any](table map[K][]offer[T], key K, controller string, value T, count *int, limit int) bool {
	offers, next := table[key], offer[T]{controller: controller, value: value}
	switch at, found := find(offers, controller); {
	case found:
		offers[at] = next
	case *count >= limit:
		return false
	default:
		table[key] = slices.Insert(offers, at, next)
		*count++
	}
	return true
}

func remove[K comparable, T any](table map[K][]offer[T], key K, controller string, count *int) {
	if at, found := find(table[key], controller); found {
		*count--
		if table[key] = slices.Delete(table[key], at, at+1); len(table[key]) == 0 {
			delete(table, key)
		}
	}
}

// MarkStale marks all that a controller sent in a family, for Sweep to remove
// unless it is sent again first (RFC 4724 §4.2).
func (r *RIB) MarkStale(controller string, f Family) {
	if u := r.usage[controller]; u != nil {
		u.Refused = 0
	}
	for nlri, offers := range r.paths {
		if at, found := find(offers, controller); found && f == (Family{true, nlri.Endpoint.Is6()}) {
			offers[at].stale, r.changed[nlri] = true, true
		}
	}
	for prefix, offers := range r.routes {
		if at, found := find(offers, controller); found && f == (Family{false, prefix.Addr().Is6()}) {
			offers[at].stale = true
		}
	}
}

// Sweep removes what is still marked stale.
func (r *RIB) Sweep(controller string, f Family) {
	var u Update
	for nlri, offers := range r.paths {
		if at, found := find(offers, controller); found && offers[at].stale && f == (Family{true, nlri.Endpoint.Is6()}) {
			u.WithdrawnPaths = append(u.WithdrawnPaths, nlri)
		}
	}
	for prefix, offers := range r.routes {
		if at, found := find(offers, controller); found && offers[at].stale && f == (Family{false, prefix.Addr().Is6()}) {
			u.WithdrawnRoutes = append(u.WithdrawnRoutes, prefix)
		}
	}
	r.Apply(controller, u, Limits{})
}
