package rib

import (
	"maps"
	"net/netip"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

type groupKey struct {
	intent policy.Intent
	ipv6   bool
}

type group struct {
	members map[netip.Prefix]struct{}
	listed  *policy.Group // nil after a change
}

// groupOf returns the group that a prefix belongs in. The configuration wins
// over BGP.
func (r *Table) groupOf(prefix netip.Prefix) (groupKey, bool) {
	intent, ok := r.steers[prefix]
	if copies := r.routes[prefix]; !ok && len(copies) > 0 {
		ranks := make([]*policy.Rank, len(copies))
		for i, o := range copies {
			ranks[i] = &o.value.rank
		}
		intent, ok = copies[best(ranks)].value.intent, true
	}
	_, barred := r.barred[prefix]
	return groupKey{intent, prefix.Addr().Is6()}, ok && !barred
}

func (r *Table) ungroup(prefix netip.Prefix) {
	if key, ok := r.groupOf(prefix); ok && r.groups[key] != nil {
		g := r.groups[key]
		g.listed = nil
		if delete(g.members, prefix); len(g.members) == 0 {
			delete(r.groups, key)
		}
	}
}

func (r *Table) regroup(prefix netip.Prefix) {
	if key, ok := r.groupOf(prefix); ok {
		if r.groups[key] == nil {
			r.groups[key] = &group{members: map[netip.Prefix]struct{}{}}
		}
		r.groups[key].members[prefix], r.groups[key].listed = struct{}{}, nil
	}
}

// Steers reports whether any prefix asks to be steered.
func (r *Table) Steers() bool { return len(r.steers)+len(r.routes) > 0 }

// Groups returns the prefixes to steer. Guarded holds the addresses that must
// not be captured, with the kernel's route to each: a prefix that would take
// that route's place is barred, and returned with the address.
func (r *Table) Groups(guarded map[netip.Addr]sr.Match) (groups []*policy.Group, barred map[netip.Prefix]netip.Addr) {
	barred = map[netip.Prefix]netip.Addr{}
	for address, match := range guarded {
		shortest := max(match.Prefix.Bits(), 0)
		if match.Ours { // what lies under our route is unknown until it is gone
			shortest = 0
		}
		for bits := shortest; bits <= address.BitLen(); bits++ {
			prefix := netip.PrefixFrom(address, bits).Masked()
			if _, configured := r.steers[prefix]; configured || r.routes[prefix] != nil {
				if other, seen := barred[prefix]; !seen || address.Less(other) {
					barred[prefix] = address
				}
			}
		}
	}
	if !maps.Equal(barred, r.barred) {
		changed := slices.AppendSeq(slices.Collect(maps.Keys(barred)), maps.Keys(r.barred))
		for _, prefix := range changed {
			r.ungroup(prefix)
		}
		r.barred = barred
		for _, prefix := range changed {
			r.regroup(prefix)
		}
	}
	groups = make([]*policy.Group, 0, len(r.groups))
	for key, g := range r.groups {
		if g.listed == nil {
			g.listed = &policy.Group{Intent: key.intent, IPv6: key.ipv6, Prefixes: slices.SortedFunc(maps.Keys(g.members), netip.Prefix.Compare)}
		}
		groups = append(groups, g.listed)
	}
	return groups, barred
}
