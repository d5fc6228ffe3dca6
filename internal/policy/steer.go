package policy

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// A ColorCommunity is a Color community: a colour, and its colour-only bits, which say
// how far from the route's next hop the policy's endpoint may be (RFC 9256 §8.8.1).
type ColorCommunity struct {
	Color     sr.Color
	ColorOnly uint8
}

// An Intent is what a route asks for. It can be a map key.
type Intent struct {
	NextHop netip.Addr
	colors  string
}

const colorSize = 5

// NewIntent returns the intent of a route with these colours.
func NewIntent(nextHop netip.Addr, colors ...ColorCommunity) Intent {
	var packed []byte
	for _, t := range slices.SortedFunc(slices.Values(colors), func(a, b ColorCommunity) int {
		return cmp.Or(cmp.Compare(b.Color, a.Color), cmp.Compare(a.ColorOnly, b.ColorOnly))
	}) {
		packed = append(binary.BigEndian.AppendUint32(packed, uint32(t.Color)), t.ColorOnly)
	}
	return Intent{nextHop, string(packed)}
}

// Colors yields the colours, highest first (RFC 9256 §8.4.1).
func (i Intent) Colors(yield func(ColorCommunity) bool) {
	for rest := i.colors; rest != ""; rest = rest[colorSize:] {
		if !yield(ColorCommunity{sr.Color(binary.BigEndian.Uint32([]byte(rest[:4]))), rest[4]}) {
			return
		}
	}
}

// A Group is the prefixes of one family that have one intent. It is never
// changed: while its prefixes stay the same, so does the pointer to it. That
// keeps the cost of a pass apart from the number of prefixes.
type Group struct {
	Intent   Intent
	IPv6     bool
	Prefixes []netip.Prefix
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
	for color := range intent.Colors {
		endpoints := []netip.Addr{intent.NextHop, null[0], null[1]}
		if color.ColorOnly != 1 && color.ColorOnly != 2 {
			endpoints = endpoints[:1]
		}
		for _, endpoint := range endpoints {
			if p := Find(policies, Key{color.Color, endpoint}); p != nil && p.Active != nil {
				return p
			}
		}
		if color.ColorOnly != 2 {
			continue
		}
		for _, lowest := range null {
			rest := from(policies, Key{color.Color, lowest})
			for i := 0; i < len(rest) && rest[i].Color == color.Color && rest[i].Endpoint.Is6() == lowest.Is6(); i++ {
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
			if n := hop.Push.Len(); null != "" && (n == 0 || hop.Push.At(n-1) != null.At(0)) && !slices.Contains(path.noNull, hop) {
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
