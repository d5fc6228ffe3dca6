package policy

import (
	"cmp"
	"slices"
)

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
	if len(r.changed) == 0 {
		return r.sorted
	}
	var fresh []Entry
	for nlri := range r.changed {
		fresh = appendEntries(fresh, r.paths[nlri])
	}
	slices.SortFunc(fresh, compareEntries)
	merged := make([]Entry, 0, len(r.sorted)+len(fresh))
	for _, old := range r.sorted {
		if old.Origin != FromConfig && r.changed[NLRI{old.Key, old.Discriminator}] {
			continue
		}
		for ; len(fresh) > 0 && compareEntries(fresh[0], old) < 0; fresh = fresh[1:] {
			merged = append(merged, fresh[0])
		}
		merged = append(merged, old)
	}
	merged = append(merged, fresh...)
	r.sorted, r.changed = merged, map[NLRI]bool{}
	return r.sorted
}

// appendEntries appends the controllers' copies of one NLRI.
func appendEntries(entries []Entry, offers []offer[*CandidatePath]) []Entry {
	var ranks []*Rank
	var names []string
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
	return entries
}

func compareEntries(a, b Entry) int {
	if byPolicy := a.Compare(b.Key); byPolicy != 0 {
		return byPolicy
	}
	order, _ := prefer(a.CandidatePath, b.CandidatePath)
	return cmp.Or(trueFirst(a.Candidate(), b.Candidate()), order, cmp.Compare(a.Controller, b.Controller))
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
