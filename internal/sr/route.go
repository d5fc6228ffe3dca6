package sr

import (
	"fmt"
	"math"
	"slices"
)

// A Share is one member of a route: a weight, spread evenly over next hops.
type Share struct {
	Weight float64
	Hops   []NextHop
}

// A Route says where a label's packets go, whichever links are up.
type Route struct {
	Shares []Share
	// Sticky gives the route a fixed number of slots, so that a share can come
	// and go without moving the flows of the others.
	Sticky bool
	// Backups are tried in order when no share has a link that is up.
	Backups [][]NextHop
}

// stickySlots is listable with IPv6 gateways, large enough that a slot is less
// than one percentage point, and divides evenly between two or three members.
const stickySlots = 114

// Resolve returns the next hops to give the kernel, and whether they are the
// route's own and not a backup's. Linux has no weights on MPLS routes, so a hop
// appears as often as its weight asks. As far as the weights allow, each hop
// keeps the slots that it has in current.
func (r Route) Resolve(up func(link string) bool, current []NextHop) (hops []NextHop, primary bool, err error) {
	if hops, primary, err = r.slots(up, current); len(hops) > 0 && hops[0].Encap != "" {
		hops = lowestTerms(hops)
	}
	return hops, primary, err
}

// lowestTerms is for the slots of an SRv6 SID. Its route has weights, so the kernel
// keeps neither their order nor the number of them that a lone next hop has.
func lowestTerms(slots []NextHop) (hops []NextHop) {
	counted, divisor := CountSlots(slices.SortedFunc(slices.Values(slots), NextHop.Compare)), 0
	for _, hop := range counted {
		for n := hop.Weight; n != 0; {
			divisor, n = n, divisor%n
		}
	}
	for _, hop := range counted {
		hops = append(hops, slices.Repeat([]NextHop{hop.NextHop}, hop.Weight/divisor)...)
	}
	return hops
}

// CountSlots returns each run of equal slots as one next hop, with its length as the weight.
func CountSlots(slots []NextHop) (hops []WeightedHop) {
	for i, hop := range slots {
		if i == 0 || hop != slots[i-1] {
			hops = append(hops, WeightedHop{NextHop: hop})
		}
		hops[len(hops)-1].Weight++
	}
	return hops
}

func (r Route) slots(up func(link string) bool, current []NextHop) (hops []NextHop, primary bool, err error) {
	shares := Live(r.Shares, up)
	if len(shares) == 0 {
		for _, backup := range r.Backups {
			if hops := liveHops(backup, up); len(hops) > 0 {
				return hops, false, nil
			}
		}
		return nil, false, nil
	}
	count, room := size(shares)
	switch {
	case count > room:
		return nil, false, fmt.Errorf("it has %d next hops, and the kernel takes at most %d of this kind in one route", count, room)
	case r.Sticky && count <= stickySlots:
		return spread(shares, min(stickySlots, room), current), true, nil
	case r.Sticky:
		return spread(shares, room, current), true, nil
	case len(shares) == 1:
		return shares[0].Hops, true, nil
	}
	if most := listable(shares); count <= most {
		room = min(room, most)
	}
	return spread(shares, fewestSlots(shares, room), current), true, nil
}

// Live returns the shares that have a link up, without their other hops.
func Live(shares []Share, up func(link string) bool) []Share {
	isDown := func(h NextHop) bool { return !up(h.Link) }
	if !slices.ContainsFunc(shares, func(s Share) bool { return len(s.Hops) == 0 || slices.ContainsFunc(s.Hops, isDown) }) {
		return shares
	}
	var live []Share
	for _, s := range shares {
		if hops := liveHops(s.Hops, up); len(hops) > 0 {
			live = append(live, Share{s.Weight, hops})
		}
	}
	return live
}

func liveHops(hops []NextHop, up func(string) bool) []NextHop {
	return slices.DeleteFunc(slices.Clone(hops), func(h NextHop) bool { return !up(h.Link) })
}

// EqualShares reports whether two lists of shares are the same.
func EqualShares(a, b []Share) bool {
	return slices.EqualFunc(a, b, func(a, b Share) bool { return a.Weight == b.Weight && slices.Equal(a.Hops, b.Hops) })
}

// Fits reports whether one route can hold every hop of the shares.
func Fits(shares []Share) bool {
	count, room := size(shares)
	return count <= room
}

// size returns the number of next hops, and how many like them fit in a route.
// The kernel keeps an MPLS route in 4096 bytes, and gives every hop the room
// that the largest needs (mpls_rt_alloc in net/mpls/af_mpls.c). An SRv6
// route has only to fit the netlink message in which it is read back.
func size(shares []Share) (count, room int) {
	const srv6Message, srv6Hop = 24 << 10, 112
	labels, gateway, encap := 0, 8, 0
	for _, s := range shares {
		count += len(s.Hops)
		for _, h := range s.Hops {
			labels, encap = max(labels, h.Push.Len()), max(encap, len(h.Encap))
			if h.Gateway.Is6() {
				gateway = 16
			}
		}
	}
	if encap > 0 {
		return count, srv6Message / (srv6Hop + encap)
	}
	return count, (4096 - 32) / (16 + (4*labels+7)&^7 + gateway)
}

// listable returns how many next hops like these "ip -M route" can show. The
// kernel gives it 3776 bytes at a time (NLMSG_GOODSIZE), and silently ends the
// list at a route that needs more.
func listable(shares []Share) int {
	largest := 0
	for _, s := range shares {
		for _, h := range s.Hops {
			bytes := 8 + 8 + h.Gateway.BitLen()/8 // struct rtnexthop and RTA_VIA
			if h.Push != "" {
				bytes += 4 + 4*h.Push.Len()
			}
			largest = max(largest, bytes)
		}
	}
	return (3776 - 64) / largest
}

// fewestSlots returns the least number of slots that gives every hop its exact
// part, or room if there is none.
func fewestSlots(shares []Share, room int) int {
	total := TotalWeight(shares)
	for n := 1; n < room; n++ {
		inexact := func(s Share) bool {
			each := float64(n) * s.Weight / total / float64(len(s.Hops))
			return each < 0.5 || math.Abs(each-math.Round(each)) > epsilon
		}
		if !slices.ContainsFunc(shares, inexact) {
			return n
		}
	}
	return room
}

// TotalWeight is the sum of the shares' weights.
func TotalWeight(shares []Share) (total float64) {
	for _, s := range shares {
		total += s.Weight
	}
	return total
}

// HopsOf returns the next hops of all the shares, in order.
func HopsOf(shares []Share) (hops []NextHop) {
	for _, s := range shares {
		hops = append(hops, s.Hops...)
	}
	return hops
}
