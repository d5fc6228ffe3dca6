package policy

import (
	"fmt"
	"slices"
	"time"

	"epe-agent/internal/sr"
)

// A History says how steady a policy or a segment list has been since the agent
// first saw it.
type History struct {
	Since   time.Time // when it last went up or down
	Changes int       // how often its state, its path or its next hops have changed
}

func (h History) next(now time.Time, newState, changed bool) History {
	if newState || h.Since.IsZero() {
		h.Since = now
	}
	if changed {
		h.Changes++
	}
	return h
}

// Pairs yields each policy that is in either of two results of Select, as it
// was and as it is. One of the two is nil if only the other has it.
func Pairs(before, after []Policy) func(yield func(was, is *Policy) bool) {
	return func(yield func(was, is *Policy) bool) {
		for before, after := before, after; len(before)+len(after) > 0; {
			var was, is *Policy
			if len(before) > 0 && (len(after) == 0 || before[0].Compare(after[0].Key) <= 0) {
				was, before = &before[0], before[1:]
			}
			if len(after) > 0 && (was == nil || was.Key == after[0].Key) {
				is, after = &after[0], after[1:]
			}
			if !yield(was, is) {
				return
			}
		}
	}
}

// CarryHistory gives the policies and their lists their histories, from the selection before.
func CarryHistory(before, after []Policy, now time.Time) {
	for was, is := range Pairs(before, after) {
		if is == nil {
			continue
		}
		if is.Since = now; was != nil {
			is.History = was.next(now, was.Valid() != is.Valid() || was.Dropping != is.Dropping, is.Change(was) != "")
		}
		for i := range is.Paths {
			is.Paths[i].carryHistory(was.samePath(&is.Paths[i]), now)
		}
	}
}

func (p *PathState) sameAs(o *PathState) bool {
	return p.Origin == o.Origin && p.Controller == o.Controller && p.Discriminator == o.Discriminator
}

func (p *Policy) samePath(path *PathState) *PathState {
	for i := 0; p != nil && i < len(p.Paths); i++ {
		if p.Paths[i].sameAs(path) {
			return &p.Paths[i]
		}
	}
	return nil
}

func (p *PathState) carryHistory(was *PathState, now time.Time) {
	for i := range p.Verdicts {
		list := &p.Verdicts[i]
		if list.Since = now; was != nil && i < len(was.Verdicts) && slices.Equal(was.Lists[i].Segments, p.Lists[i].Segments) {
			old := &was.Verdicts[i]
			list.History = old.next(now, (old.Why == "") != (list.Why == ""), !sr.EqualShares(old.Shares, list.Shares))
		}
	}
}

// Change says what has changed in how a policy forwards, or is "" if nothing has.
func (p *Policy) Change(was *Policy) string {
	switch {
	case was.Active == nil && p.Active == nil:
		return ""
	case was.Active == nil:
		return "it was down"
	case was.Dropping && p.Dropping:
		return ""
	case was.Dropping:
		return "it was dropping its traffic"
	case !p.Valid():
		return "it was up"
	case !p.Active.sameAs(was.Active):
		return fmt.Sprintf("its active path was the one with preference %d and discriminator %d", was.Active.Preference, was.Active.Discriminator)
	case !slices.Equal(sr.HopsOf(was.Active.Shares), sr.HopsOf(p.Active.Shares)):
		return "its next hops were " + sr.DescribeHops(sr.HopsOf(was.Active.Shares))
	case !sr.EqualShares(was.Active.Shares, p.Active.Shares):
		return "the weights of its lists were different"
	case was.BindingSID != p.BindingSID:
		return "its binding SID was " + was.BindingSID.OrNone()
	}
	return ""
}
