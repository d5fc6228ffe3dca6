package policy

import (
	"cmp"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// A Tint is a Color community: a colour, and its colour-only bits, which say
// how far from the route's next hop the policy's endpoint may be (RFC 9256 §8.8.1).
type Tint struct {
	Color     sr.Color
	ColorOnly uint8
}

// An Intent is what a route asks for. It can be a map key.
type Intent struct {
	NextHop netip.Addr
	tints   string
}

const tintSize = 5

// NewIntent returns the intent of a route with these colours.
func NewIntent(nextHop netip.Addr, tints ...Tint) Intent {
	var packed []byte
	for _, t := range slices.SortedFunc(slices.Values(tints), func(a, b Tint) int {
		return cmp.Or(cmp.Compare(b.Color, a.Color), cmp.Compare(a.ColorOnly, b.ColorOnly))
	}) {
		packed = append(binary.BigEndian.AppendUint32(packed, uint32(t.Color)), t.ColorOnly)
	}
	return Intent{nextHop, string(packed)}
}

// Tints yields the colours, highest first (RFC 9256 §8.4.1).
func (i Intent) Tints(yield func(Tint) bool) {
	for rest := i.tints; rest != ""; rest = rest[tintSize:] {
		if !yield(Tint{sr.Color(binary.BigEndian.Uint32([]byte(rest[:4]))), rest[4]}) {
			return
		}
	}
}

type groupKey struct {
	intent Intent
	ipv6   bool
}

type group struct {
	members map[netip.Prefix]struct{}
	listed  *Group // nil after a change
}

// A Group is the prefixes of one family that have one intent. It is never
// changed: while its prefixes stay the same, so does the pointer to it. That
// keeps the cost of a pass apart from the number of prefixes.
type Group struct {
	Intent   Intent
	IPv6     bool
	Prefixes []netip.Prefix
}

// groupOf returns the group that a prefix belongs in. The configuration wins
// over BGP.
func (r *RIB) groupOf(prefix netip.Prefix) (groupKey, bool) {
	intent, ok := r.steers[prefix]
	if offers := r.routes[prefix]; !ok && len(offers) > 0 {
		ranks := make([]*Rank, len(offers))
		for i, o := range offers {
			ranks[i] = &o.value.rank
		}
		intent, ok = offers[best(ranks)].value.intent, true
	}
	_, barred := r.barred[prefix]
	return groupKey{intent, prefix.Addr().Is6()}, ok && !barred
}

func (r *RIB) ungroup(prefix netip.Prefix) {
	if key, ok := r.groupOf(prefix); ok && r.groups[key] != nil {
		g := r.groups[key]
		g.listed = nil
		if delete(g.members, prefix); len(g.members) == 0 {
			delete(r.groups, key)
		}
	}
}

func (r *RIB) regroup(prefix netip.Prefix) {
	if key, ok := r.groupOf(prefix); ok {
		if r.groups[key] == nil {
			r.groups[key] = &group{members: map[netip.Prefix]struct{}{}}
		}
		r.groups[key].members[prefix], r.groups[key].listed = struct{}{}, nil
	}
}

// Steers reports whether any prefix asks to be steered.
func (r *RIB) Steers() bool { return len(r.steers)+len(r.routes) > 0 }

// Groups returns the prefixes to steer. Guarded holds the addresses that must
// not be captured, with the kernel's route to each: a prefix that would take
// that route's place is barred, and returned with the address.
func (r *RIB) Groups(guarded map[netip.Addr]sr.Match) (groups []*Group, barred map[netip.Prefix]netip.Addr) {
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
	groups = make([]*Group, 0, len(r.groups))
	for key, g := range r.groups {
		if g.listed == nil {
			g.listed = &Group{key.intent, key.ipv6, slices.SortedFunc(maps.Keys(g.members), netip.Prefix.Compare)}
		}
		groups = append(groups, g.listed)
	}
	return groups, barred
}

// A Steering says where a group's packets go. With neither shares nor Drop,
// they go by plain routing, and Why says why.
type Steering struct {
	*Group
	Policy *Policy
	Shares []sr.Share
	Drop   bool
	Why    string
}

// Steer matches each group to a policy (RFC 9256 §8.4, §8.8).
func Steer(groups []*Group, policies []Policy) []Steering {
	steered := make([]Steering, len(groups))
	for i, g := range groups {
		s := &steered[i]
		s.Group, s.Policy = g, match(g.Intent, policies)
		switch {
		case s.Policy == nil:
			s.Why = "no policy for it is valid"
		case s.Policy.Dropping:
			s.Drop = true
		default:
			s.Shares, s.Why = forIP(s.Policy.Active, g.IPv6)
		}
	}
	return steered
}

func match(intent Intent, policies []Policy) *Policy {
	null := []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} // the next hop's family first
	if intent.NextHop.Is6() {
		slices.Reverse(null)
	}
	for tint := range intent.Tints {
		endpoints := []netip.Addr{intent.NextHop, null[0], null[1]}
		if tint.ColorOnly != 1 && tint.ColorOnly != 2 {
			endpoints = endpoints[:1]
		}
		for _, endpoint := range endpoints {
			if p := Find(policies, Key{tint.Color, endpoint}); p != nil && p.Active != nil {
				return p
			}
		}
		if tint.ColorOnly != 2 {
			continue
		}
		for _, lowest := range null {
			rest := from(policies, Key{tint.Color, lowest})
			for i := 0; i < len(rest) && rest[i].Color == tint.Color && rest[i].Endpoint.Is6() == lowest.Is6(); i++ {
				if rest[i].Active != nil {
					return &rest[i]
				}
			}
		}
	}
	return nil
}

// forIP returns a path's shares as an IP route can use them.
func forIP(path *PathState, ipv6 bool) (shares []sr.Share, why string) {
	var null sr.Stack
	if ipv6 && (path.ENLP == NullForIPv6 || path.ENLP == NullForBoth) {
		null = sr.NewStack(sr.IPv6ExplicitNull)
	} else if !ipv6 && (path.ENLP == NullForIPv4 || path.ENLP == NullForBoth) {
		null = sr.NewStack(sr.IPv4ExplicitNull)
	}
	unfit := func(hop sr.NextHop) string {
		switch {
		case !hop.Gateway.IsValid():
			return "the policy's path ends at this router"
		case hop.Push.Len() > sr.MaxStack:
			return "the explicit null makes more labels than the kernel takes"
		case ipv6 && hop.Gateway.Is4() && hop.Push == "":
			return "the kernel cannot send unlabelled IPv6 to the IPv4 gateway " + hop.Gateway.String()
		}
		return ""
	}
	if null == "" && !slices.ContainsFunc(path.Shares, func(s sr.Share) bool {
		return slices.ContainsFunc(s.Hops, func(hop sr.NextHop) bool { return unfit(hop) != "" })
	}) {
		return path.Shares, ""
	}
	for _, share := range path.Shares {
		var hops []sr.NextHop
		for _, hop := range share.Hops {
			if n := hop.Push.Len(); null != "" && (n == 0 || hop.Push.At(n-1) != null.At(0)) {
				hop.Push += null
			}
			if reason := unfit(hop); reason != "" {
				why = reason
			} else {
				hops = append(hops, hop)
			}
		}
		if len(hops) > 0 {
			shares = append(shares, sr.Share{Weight: share.Weight, Hops: hops})
		}
	}
	return shares, why
}

// Steerable reports whether a prefix is one that a router forwards unicast to.
func Steerable(prefix netip.Prefix) bool {
	a := prefix.Addr()
	return !a.IsLoopback() && !a.IsMulticast() && !a.IsLinkLocalUnicast() && !a.Is4In6()
}
