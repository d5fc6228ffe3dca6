package rib

import "epe-agent/internal/policy"

// FRR is the name under which this router's own bgpd sends routes. No
// controller has it, as their names are addresses.
const FRR = "bgpd"

// A Table holds the paths and coloured routes of the configuration and of every
// sender. It is not safe for concurrent use.
type Table struct {
	paths  pathTable
	routes routeTable
	usage  map[string]*Usage
}

// NewTable returns an empty table.
func NewTable() *Table {
	return &Table{paths: newPathTable(), routes: newRouteTable(), usage: map[string]*Usage{}}
}

// Configure replaces what comes from the configuration.
func (t *Table) Configure(paths []*policy.CandidatePath, steers Steers) {
	t.paths.configure(paths)
	t.routes.configure(steers)
}

// Usage returns what a sender has in the table.
func (t *Table) Usage(sender string) Usage {
	if u := t.usage[sender]; u != nil {
		return *u
	}
	return Usage{}
}

// Apply takes in a sender's UPDATE. What is beyond the limits is refused, and
// what the sender sent before stays.
func (t *Table) Apply(sender string, u Update, limits Limits) {
	usage := t.usage[sender]
	if usage == nil {
		usage = &Usage{}
		t.usage[sender] = usage
	}
	for _, nlri := range u.WithdrawnPaths {
		if t.paths.withdraw(sender, nlri) {
			usage.Paths--
		}
	}
	for _, path := range u.Paths {
		switch known := t.paths.has(sender, nlriOf(path)); {
		case !known && usage.Paths >= limits.Paths:
			usage.Refused++
			continue
		case !known:
			usage.Paths++
		}
		t.paths.announce(sender, path)
	}
	from := t.routes.from(sender)
	for _, prefix := range u.WithdrawnRoutes {
		t.routes.withdraw(from, prefix)
	}
	for _, routes := range u.Routes {
		usage.Refused += t.routes.announce(from, routes, limits.Routes)
	}
	usage.Routes = from.routes.Len()
}

// forgetRefusals starts the count of a sender's refused announcements again, for its next session.
func (t *Table) forgetRefusals(sender string) {
	if u := t.usage[sender]; u != nil {
		u.Refused = 0
	}
}

// MarkStale marks all that a sender has sent in a family, for Sweep to remove
// unless it is sent again first (RFC 4724 §4.2).
func (t *Table) MarkStale(sender string, f Family) {
	if f.Paths {
		t.paths.markStale(sender, f.IPv6)
	} else {
		t.routes.from(sender).markStale(f.IPv6)
	}
}

// Sweep removes what is still marked stale.
func (t *Table) Sweep(sender string, f Family) {
	var u Update
	if f.Paths {
		u.WithdrawnPaths = t.paths.stale(sender, f.IPv6)
	} else {
		t.routes.sweep(t.routes.from(sender), f.IPv6)
	}
	t.Apply(sender, u, Limits{})
}

// Entries returns every path, by policy, and within one in the order of
// preference of RFC 9256 §2.9. The result is not changed afterwards.
func (t *Table) Entries() []policy.Entry { return t.paths.entries() }

// Groups returns the groups that have prefixes, in order. The result is not changed afterwards.
func (t *Table) Groups() []policy.Group { return t.routes.list() }
