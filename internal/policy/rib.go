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
	configured []*CandidatePath
	paths      map[NLRI][]offer[*CandidatePath]
	sorted     []Entry // nil after a change
	usage      map[string]*Usage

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
		paths: map[NLRI][]offer[*CandidatePath]{}, usage: map[string]*Usage{},
		routes: map[netip.Prefix][]offer[*route]{}, groups: map[groupKey]*group{},
	}
}

// Configure replaces what comes from the configuration.
func (r *RIB) Configure(paths []*CandidatePath, steers map[netip.Prefix]Intent) {
	r.configured, r.sorted = paths, nil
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
		remove(r.paths, nlri, controller, &usage.Paths)
		r.sorted = nil
	}
	for _, path := range u.Paths {
		if !put(r.paths, NLRI{path.Key, path.Discriminator}, controller, path, &usage.Paths, limits.Paths) {
			usage.Refused++
		}
		r.sorted = nil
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
			offers[at].stale, r.sorted = true, nil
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

// An Entry is a path in the RIB.
type Entry struct {
	*CandidatePath
	Stale bool // its controller is restarting
	// Beaten names the controller whose copy of the same NLRI BGP prefers.
	Beaten string
}

// Candidate reports whether the path takes part in selection.
func (e Entry) Candidate() bool { return e.Malformed == "" && e.Unusable == "" && e.Beaten == "" }

// Entries returns every path, by policy, and within one in the order of
// preference of RFC 9256 §2.9. The result is not changed afterwards.
func (r *RIB) Entries() []Entry {
	if r.sorted != nil {
		return r.sorted
	}
	entries := make([]Entry, 0, len(r.configured)+len(r.paths))
	for _, path := range r.configured {
		entries = append(entries, Entry{CandidatePath: path})
	}
	var ranks []*Rank
	var names []string
	for _, offers := range r.paths {
		ranks, names = ranks[:0], names[:0]
		for _, o := range offers {
			if o.value.Malformed == "" {
				ranks, names = append(ranks, &o.value.Rank), append(names, o.controller)
			}
		}
		for _, o := range offers {
			entry := Entry{CandidatePath: o.value, Stale: o.stale}
			if o.value.Malformed == "" && names[best(ranks)] != o.controller {
				entry.Beaten = names[best(ranks)]
			}
			entries = append(entries, entry)
		}
	}
	slices.SortFunc(entries, func(a, b Entry) int {
		if byPolicy := a.Compare(b.Key); byPolicy != 0 {
			return byPolicy
		}
		order, _ := prefer(a.CandidatePath, b.CandidatePath)
		return cmp.Or(trueFirst(a.Candidate(), b.Candidate()), order, cmp.Compare(a.Controller, b.Controller))
	})
	r.sorted = entries
	return entries
}

// prefer orders two paths of a policy, and says what the first of them has
// that decides.
func prefer(a, b *CandidatePath) (order int, because string) {
	switch {
	case a.Preference != b.Preference:
		return cmp.Compare(b.Preference, a.Preference), "a higher preference"
	case a.Origin != b.Origin:
		return cmp.Compare(b.Origin, a.Origin), "the same preference, and is from the configuration"
	case a.Originator.Compare(b.Originator) != 0:
		return a.Originator.Compare(b.Originator), "the same preference and a lower originator"
	default:
		return cmp.Compare(b.Discriminator, a.Discriminator), "the same preference and a higher discriminator"
	}
}
