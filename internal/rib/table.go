package rib

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"epe-agent/internal/policy"
)

// A Table holds the paths and coloured routes of the configuration and of every
// controller. It is not safe for concurrent use.
type Table struct {
	paths   map[NLRI][]received[*policy.CandidatePath]
	sorted  []policy.Entry
	changed map[NLRI]bool // since sorted was made
	usage   map[string]*Usage

	steers map[netip.Prefix]policy.Intent // from the configuration
	routes map[netip.Prefix][]received[*route]
	groups map[groupKey]*group
	barred map[netip.Prefix]netip.Addr
}

type received[T any] struct {
	controller string
	value      T
	stale      bool
}

type route struct {
	intent policy.Intent
	rank   policy.Rank
}

// NewTable returns an empty table.
func NewTable() *Table {
	return &Table{
		paths: map[NLRI][]received[*policy.CandidatePath]{}, changed: map[NLRI]bool{}, usage: map[string]*Usage{},
		routes: map[netip.Prefix][]received[*route]{}, groups: map[groupKey]*group{},
	}
}

// Configure replaces what comes from the configuration.
func (r *Table) Configure(paths []*policy.CandidatePath, steers map[netip.Prefix]policy.Intent) {
	r.sorted = slices.DeleteFunc(slices.Clone(r.sorted), func(e policy.Entry) bool { return e.Origin == policy.FromConfig })
	for _, path := range paths {
		r.sorted = append(r.sorted, policy.Entry{CandidatePath: path})
	}
	slices.SortFunc(r.sorted, policy.CompareEntries)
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
func (r *Table) Usage(controller string) Usage {
	if u := r.usage[controller]; u != nil {
		return *u
	}
	return Usage{}
}

// Apply takes in a controller's UPDATE. What is beyond the limits is refused,
// and what the controller sent before stays.
func (r *Table) Apply(controller string, u Update, limits Limits) {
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

func find[T any](copies []received[T], controller string) (int, bool) {
	return slices.BinarySearchFunc(copies, controller, func(o received[T], name string) int { return cmp.Compare(o.controller, name) })
}

func put[K comparable, T any](table map[K][]received[T], key K, controller string, value T, count *int, limit int) bool {
	copies, next := table[key], received[T]{controller: controller, value: value}
	switch at, found := find(copies, controller); {
	case found:
		copies[at] = next
	case *count >= limit:
		return false
	default:
		table[key] = slices.Insert(copies, at, next)
		*count++
	}
	return true
}

func remove[K comparable, T any](table map[K][]received[T], key K, controller string, count *int) {
	if at, found := find(table[key], controller); found {
		*count--
		if table[key] = slices.Delete(table[key], at, at+1); len(table[key]) == 0 {
			delete(table, key)
		}
	}
}

// MarkStale marks all that a controller sent in a family, for Sweep to remove
// unless it is sent again first (RFC 4724 §4.2).
func (r *Table) MarkStale(controller string, f Family) {
	if u := r.usage[controller]; u != nil {
		u.Refused = 0
	}
	for nlri, copies := range r.paths {
		if at, found := find(copies, controller); found && f == (Family{true, nlri.Endpoint.Is6()}) {
			copies[at].stale, r.changed[nlri] = true, true
		}
	}
	for prefix, copies := range r.routes {
		if at, found := find(copies, controller); found && f == (Family{false, prefix.Addr().Is6()}) {
			copies[at].stale = true
		}
	}
}

// Sweep removes what is still marked stale.
func (r *Table) Sweep(controller string, f Family) {
	var u Update
	for nlri, copies := range r.paths {
		if at, found := find(copies, controller); found && copies[at].stale && f == (Family{true, nlri.Endpoint.Is6()}) {
			u.WithdrawnPaths = append(u.WithdrawnPaths, nlri)
		}
	}
	for prefix, copies := range r.routes {
		if at, found := find(copies, controller); found && copies[at].stale && f == (Family{false, prefix.Addr().Is6()}) {
			u.WithdrawnRoutes = append(u.WithdrawnRoutes, prefix)
		}
	}
	r.Apply(controller, u, Limits{})
}
