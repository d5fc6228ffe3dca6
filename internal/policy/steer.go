package policy

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/fnv"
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
	for _, c := range slices.SortedFunc(slices.Values(colors), func(a, b ColorCommunity) int {
		return cmp.Or(cmp.Compare(b.Color, a.Color), cmp.Compare(a.ColorOnly, b.ColorOnly))
	}) {
		packed = append(binary.BigEndian.AppendUint32(packed, uint32(c.Color)), c.ColorOnly)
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

// A Group stands for the prefixes of one VRF and family that have one intent.
// They share a next-hop group in the kernel, so what is planned for them costs
// the same however many they are.
type Group struct {
	VRF    string
	IPv6   bool
	Intent Intent
}

// Compare orders groups.
func (g Group) Compare(o Group) int {
	if g.VRF == o.VRF && g.IPv6 != o.IPv6 {
		if g.IPv6 {
			return 1
		}
		return -1
	}
	return cmp.Or(cmp.Compare(g.VRF, o.VRF), cmp.Compare(g.Intent.colors, o.Intent.colors), g.Intent.NextHop.Compare(o.Intent.NextHop))
}

// Hash is a number for the group that is the same in every run and every release.
func (g Group) Hash() uint32 {
	h := fnv.New32a()
	_, _ = fmt.Fprintf(h, "%s %t %s %x", g.VRF, g.IPv6, g.Intent.NextHop, g.Intent.colors)
	return h.Sum32()
}

// A Request is what one prefix asks for.
type Request struct {
	sr.Destination
	Group  Group
	Source string // who asks: a controller, bgpd or the configuration; "" for nobody
	// YieldsToIGP means that the prefix is steered only while zebra has chosen
	// BGP's route for it, and not a static, connected or IGP route.
	YieldsToIGP bool
}

// Asks reports whether the prefix asks to be steered.
func (r Request) Asks() bool { return r.Source != "" }

// A Steering says where a group's packets go. With neither shares nor Drop,
// they go by plain routing, and Why says why.
type Steering struct {
	Group
	Policy  *Policy
	Shares  []sr.Share
	Standby []sr.Share // those of the policy's standby path
	Drop    bool
	Why     string
}

// Steer matches each group to a policy (RFC 9256 §8.4, §8.8). The result is in
// the order of the policies' priorities (§2.12).
func Steer(groups []Group, policies []Policy) []Steering {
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
			if s.Shares, s.Why = forIP(s.Policy.Active, g); s.Policy.Standby != nil && len(s.Shares) > 0 {
				s.Standby, _ = forIP(s.Policy.Standby, g)
			}
		}
	}
	slices.SortStableFunc(steered, func(a, b Steering) int { return cmp.Compare(a.priority(), b.priority()) })
	return steered
}

// priority puts the groups without a policy first, as their traffic is to be
// handed back to plain routing.
func (s Steering) priority() int {
	if s.Policy == nil {
		return -1
	}
	return int(s.Policy.Priority)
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
			rest := startingAt(policies, Key{color.Color, lowest})
			for i := 0; i < len(rest) && rest[i].Color == color.Color && rest[i].Endpoint.Is6() == lowest.Is6(); i++ {
				if rest[i].Active != nil {
					return &rest[i]
				}
			}
		}
	}
	return nil
}

// forIP returns a path's shares as a group's IP routes can use them.
func forIP(path *PathState, g Group) (shares []sr.Share, why string) {
	if path.SRv6 && g.VRF != sr.DefaultVRF {
		return nil, "the policy's path is SRv6, and the kernel would look its first SID up in the VRF"
	} else if path.SRv6 {
		return path.Shares, ""
	}
	ipv6 := g.IPv6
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
