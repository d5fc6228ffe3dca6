package sr

import "slices"

const (
	epsilon = 1e-9
	vacant  = -1 // as slices.Index gives it
)

// spread gives n slots to the shares by weight, and each share's slots evenly
// to its hops, changing as few slots of current as it can.
func spread(shares []Share, n int, current []NextHop) []NextHop {
	hops := make([]NextHop, n)
	if len(current) == n {
		copy(hops, current)
	}
	shares = disjoint(shares)
	total := TotalWeight(shares)
	ideal := make([]float64, len(shares))
	for i, s := range shares {
		ideal[i] = float64(n) * s.Weight / total
	}
	holders := holdersOf(hops, shares)
	assignSlots(holders, hops, ideal, max(float64(n)/100, 1))

	for i, s := range shares {
		var slots, inner []int
		for slot, holder := range holders {
			if holder == i {
				slots = append(slots, slot)
				inner = append(inner, slices.Index(s.Hops, hops[slot]))
			}
		}
		assignSlots(inner, nil, slices.Repeat([]float64{float64(len(slots)) / float64(len(s.Hops))}, len(s.Hops)), 1)
		for k, slot := range slots {
			hops[slot] = s.Hops[inner[k]]
		}
	}
	return hops
}

// disjoint makes each hop that is in several shares a share of its own, with its
// part of their weights. The kernel does not record whose slot is whose, so the
// hop alone must say that, or a restart could not tell that all is as it should be.
func disjoint(shares []Share) []Share {
	uses := map[NextHop]int{}
	for _, hop := range HopsOf(shares) {
		uses[hop]++
	}
	var own, common []Share
	for _, s := range shares {
		each, rest := s.Weight/float64(len(s.Hops)), Share{Weight: s.Weight}
		for _, hop := range s.Hops {
			if uses[hop] == 1 {
				rest.Hops = append(rest.Hops, hop)
				continue
			}
			at := slices.IndexFunc(common, func(c Share) bool { return c.Hops[0] == hop })
			if at < 0 {
				at, common = len(common), append(common, Share{Hops: []NextHop{hop}})
			}
			common[at].Weight += each
			rest.Weight -= each
		}
		if len(rest.Hops) > 0 {
			own = append(own, rest)
		}
	}
	return append(own, common...)
}

// holdersOf returns the share that each slot's hop is in.
func holdersOf(hops []NextHop, shares []Share) []int {
	holders := make([]int, len(hops))
	for slot, hop := range hops {
		holders[slot] = slices.IndexFunc(shares, func(s Share) bool { return slices.Contains(s.Hops, hop) })
	}
	return holders
}

// slotToGiveUp returns the slot that a holder gives up: one of the hop that it has
// most of, so that its hops stay even and none of its other slots need change.
func slotToGiveUp(holders []int, hops []NextHop, holder int) int {
	best := slices.Index(holders, holder)
	if hops == nil || holder == vacant {
		return best
	}
	counts := map[NextHop]int{}
	for slot, h := range holders {
		if h == holder {
			if counts[hops[slot]]++; counts[hops[slot]] > counts[hops[best]] {
				best = slot
			}
		}
	}
	return best
}

// assignSlots gives every slot a holder, so that each has less than tolerance more or
// fewer slots than its ideal. It takes a slot from one holder for another only
// for a holder that had none, or if the tolerance cannot be met otherwise.
func assignSlots(holders []int, hops []NextHop, ideal []float64, tolerance float64) {
	short := slices.Clone(ideal)
	for _, h := range holders {
		if h != vacant {
			short[h]--
		}
	}
	var withoutSlots []int
	for i := range ideal {
		if ideal[i] > 1-epsilon && !slices.Contains(holders, i) {
			withoutSlots = append(withoutSlots, i)
		}
	}
	furthestBelow := func() int { return slices.Index(short, slices.Max(short)) }
	furthestAbove := func() int { return slices.Index(short, slices.Min(short)) }
	move := func(from, to int) {
		holders[slotToGiveUp(holders, hops, from)] = to
		short[to]--
		if from != vacant {
			short[from]++
		}
	}

	for _, i := range withoutSlots {
		if slices.Contains(holders, vacant) {
			move(vacant, i)
		}
	}
	for slices.Contains(holders, vacant) {
		move(vacant, furthestBelow())
	}
	tolerance -= epsilon
	for _, i := range withoutSlots {
		// A move brings the two closer to their ideals only if they differ by more than a slot.
		for short[i]-short[furthestAbove()] > 1+epsilon || -short[furthestAbove()] > tolerance && 1-short[i] < tolerance {
			move(furthestAbove(), i)
		}
	}
	for max(short[furthestBelow()], -short[furthestAbove()]) > tolerance {
		move(furthestAbove(), furthestBelow())
	}
}
