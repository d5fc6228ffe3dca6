package rib

import (
	"slices"

	"epe-agent/internal/policy"
)

// Entries returns every path, by policy, and within one in the order of
// preference of RFC 9256 §2.9. The result is not changed afterwards.
func (r *Table) Entries() []policy.Entry {
	if len(r.changed) == 0 {
		return r.sorted
	}
	var fresh []policy.Entry
	for nlri := range r.changed {
		fresh = appendEntries(fresh, r.paths[nlri])
	}
	slices.SortFunc(fresh, policy.CompareEntries)
	merged := make([]policy.Entry, 0, len(r.sorted)+len(fresh))
	for _, old := range r.sorted {
		if old.Origin != policy.FromConfig && r.changed[NLRI{old.Key, old.Discriminator}] {
			continue
		}
		for ; len(fresh) > 0 && policy.CompareEntries(fresh[0], old) < 0; fresh = fresh[1:] {
			merged = append(merged, fresh[0])
		}
		merged = append(merged, old)
	}
	merged = append(merged, fresh...)
	r.sorted, r.changed = merged, map[NLRI]bool{}
	return r.sorted
}

// appendEntries appends the controllers' copies of one NLRI.
func appendEntries(entries []policy.Entry, copies []received[*policy.CandidatePath]) []policy.Entry {
	var ranks []*policy.Rank
	var names []string
	for _, o := range copies {
		if o.value.Malformed == "" {
			ranks, names = append(ranks, &o.value.Rank), append(names, o.controller)
		}
	}
	for _, o := range copies {
		entry := policy.Entry{CandidatePath: o.value, Stale: o.stale}
		if o.value.Malformed == "" && names[best(ranks)] != o.controller {
			entry.Beaten = names[best(ranks)]
		}
		entries = append(entries, entry)
	}
	return entries
}
