package rib

import (
	"cmp"
	"slices"

	"epe-agent/internal/policy"
)

// best returns the index of the best of several routes to one destination. They
// are in the order of their controllers' names, which is the last tie-break.
func best(ranks []*policy.Rank) int {
	if len(ranks) == 1 {
		return 0
	}
	running := slices.Clone(ranks)
	keep := func(compare func(a, b *policy.Rank) int) {
		rivals := slices.Clone(running)
		running = slices.DeleteFunc(running, func(r *policy.Rank) bool {
			return slices.ContainsFunc(rivals, func(rival *policy.Rank) bool { return compare(rival, r) < 0 })
		})
	}
	keep(func(a, b *policy.Rank) int {
		return cmp.Or(cmp.Compare(b.LocalPref, a.LocalPref), cmp.Compare(a.PathLength, b.PathLength), cmp.Compare(a.Origin, b.Origin))
	})
	keep(func(a, b *policy.Rank) int { // MED counts only within one neighboring AS
		if a.NeighborAS != b.NeighborAS {
			return 0
		}
		return cmp.Compare(a.MED, b.MED)
	})
	keep(func(a, b *policy.Rank) int {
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
