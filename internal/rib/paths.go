package rib

import (
	"cmp"
	"slices"

	"epe-agent/internal/policy"
)

// A pathTable holds candidate paths.
type pathTable struct {
	received map[NLRI][]receivedPath // each in the order of the senders' names
	sorted   []policy.Entry
	changed  map[NLRI]bool // since sorted was made
}

// A receivedPath is one sender's copy of an NLRI.
type receivedPath struct {
	sender string
	path   *policy.CandidatePath
	stale  bool
}

func newPathTable() pathTable {
	return pathTable{received: map[NLRI][]receivedPath{}, changed: map[NLRI]bool{}}
}

func nlriOf(path *policy.CandidatePath) NLRI { return NLRI{path.Key, path.Discriminator} }

func (t *pathTable) configure(paths []*policy.CandidatePath) {
	t.sorted = slices.DeleteFunc(slices.Clone(t.sorted), func(e policy.Entry) bool { return e.Origin == policy.FromConfig })
	for _, path := range paths {
		t.sorted = append(t.sorted, policy.Entry{CandidatePath: path})
	}
	slices.SortFunc(t.sorted, policy.CompareEntries)
}

func find(copies []receivedPath, sender string) (int, bool) {
	return slices.BinarySearchFunc(copies, sender, func(c receivedPath, name string) int { return cmp.Compare(c.sender, name) })
}

func (t *pathTable) has(sender string, nlri NLRI) bool {
	_, found := find(t.received[nlri], sender)
	return found
}

func (t *pathTable) announce(sender string, path *policy.CandidatePath) {
	nlri, next := nlriOf(path), receivedPath{sender: sender, path: path}
	if at, found := find(t.received[nlri], sender); found {
		t.received[nlri][at] = next
	} else {
		t.received[nlri] = slices.Insert(t.received[nlri], at, next)
	}
	t.changed[nlri] = true
}

// withdraw reports whether the sender had sent the NLRI.
func (t *pathTable) withdraw(sender string, nlri NLRI) bool {
	at, found := find(t.received[nlri], sender)
	if found {
		if t.received[nlri] = slices.Delete(t.received[nlri], at, at+1); len(t.received[nlri]) == 0 {
			delete(t.received, nlri)
		}
		t.changed[nlri] = true
	}
	return found
}

func (t *pathTable) markStale(sender string, ipv6 bool) {
	for nlri, copies := range t.received {
		if at, found := find(copies, sender); found && nlri.Endpoint.Is6() == ipv6 {
			copies[at].stale, t.changed[nlri] = true, true
		}
	}
}

func (t *pathTable) stale(sender string, ipv6 bool) (stale []NLRI) {
	for nlri, copies := range t.received {
		if at, found := find(copies, sender); found && copies[at].stale && nlri.Endpoint.Is6() == ipv6 {
			stale = append(stale, nlri)
		}
	}
	return stale
}

// entries merges the changes into the sorted list, and returns it.
func (t *pathTable) entries() []policy.Entry {
	if len(t.changed) == 0 {
		return t.sorted
	}
	var fresh []policy.Entry
	for nlri := range t.changed {
		fresh = appendEntries(fresh, t.received[nlri])
	}
	slices.SortFunc(fresh, policy.CompareEntries)
	merged := make([]policy.Entry, 0, len(t.sorted)+len(fresh))
	for _, old := range t.sorted {
		if old.Origin != policy.FromConfig && t.changed[nlriOf(old.CandidatePath)] {
			continue
		}
		for ; len(fresh) > 0 && policy.CompareEntries(fresh[0], old) < 0; fresh = fresh[1:] {
			merged = append(merged, fresh[0])
		}
		merged = append(merged, old)
	}
	merged = append(merged, fresh...)
	t.sorted, t.changed = merged, map[NLRI]bool{}
	return t.sorted
}

// appendEntries appends the senders' copies of one NLRI.
func appendEntries(entries []policy.Entry, copies []receivedPath) []policy.Entry {
	var ranks []*policy.Rank
	var names []string
	for _, c := range copies {
		if c.path.Malformed == "" {
			ranks, names = append(ranks, &c.path.Rank), append(names, c.sender)
		}
	}
	for _, c := range copies {
		entry := policy.Entry{CandidatePath: c.path, Stale: c.stale}
		if c.path.Malformed == "" && names[best(ranks)] != c.sender {
			entry.Beaten = names[best(ranks)]
		}
		entries = append(entries, entry)
	}
	return entries
}
