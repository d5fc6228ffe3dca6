package policy

import (
	"cmp"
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

// CompareEntries orders paths by policy, and within one by RFC 9256 §2.9, the
// candidates first.
func CompareEntries(a, b Entry) int {
	if byPolicy := a.Compare(b.Key); byPolicy != 0 {
		return byPolicy
	}
	if a.Candidate() != b.Candidate() {
		if a.Candidate() {
			return -1
		}
		return 1
	}
	order, _ := prefer(a.CandidatePath, b.CandidatePath)
	return cmp.Or(order, cmp.Compare(a.Controller, b.Controller))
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
