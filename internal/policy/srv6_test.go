package policy_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// srv6Headend has a route to fc00:1::/32, over a link that is also a peer's.
func srv6Headend() policy.Headend {
	h := headend
	h.SRv6 = policy.SRv6{Enable: true, WhyNoRoute: func(netip.Addr) string { return "has no route" }}
	h.PopsNull = func(sr.NextHop) bool { return true }
	h.Route = func(sid sr.SID) []sr.Share {
		if netip.MustParsePrefix("fc00:1::/32").Contains(sid.IPv6) {
			return []sr.Share{{Weight: 1, Hops: []sr.NextHop{{Link: "core", Gateway: ip("fe80::1")}}}}
		}
		return headend.Route(sid)
	}
	return h
}

func sid(t policy.SegmentType, address string) policy.Segment {
	return policy.Segment{Type: t, SRv6: policy.SRv6SID{Address: ip(address)}}
}

func TestSRv6Lists(t *testing.T) {
	first := sid('B', "fc00:1::1")
	verified := func(s policy.Segment) policy.Segment { s.Verify = true; return s }
	for want, lists := range map[string][]policy.SegmentList{
		"encap fc00:1::1 fc00:2::1 fc00:3::1 fc00:4::1": {list(1, first, sid('I', "fc00:2::1"), sid('J', "fc00:3::1"), sid('K', "fc00:4::1"))},
		"encap fc00:1:2:3:4:e001::":                     {list(1, sid('B', "fc00:1:2:3:4:e001::"))}, // compressed
		"encap fc00:1::1":                               {list(1, verified(first))},
		"to be verified":                                {list(1, first, verified(sid('B', "fc00:2::1")))},
		"starts with SID fc00:2::1, which has no route": {list(1, sid('B', "fc00:2::1"))},
		"carries no SID":                                {list(1, first, policy.Segment{Type: 'I', Local: ip("2001:db8::1")})},
		"no IPv6 address that can be routed":            {list(1, sid('B', "fe80::1"))},
		"has weight 0":                                  {list(0, first)},
		"has 128 SIDs":                                  {{Weight: 1, Segments: slices.Repeat([]policy.Segment{first}, 128)}},
		"both MPLS and SRv6 lists":                      {list(1, first), list(1, 16003)},
	} {
		got := policy.Select(ribOf(path(1, 100, lists...)).Entries(), srv6Headend())[0].Paths[0]
		if text := fmt.Sprint(got.Why, got.Shares); !strings.Contains(text, want) || got.Valid != strings.HasPrefix(want, "encap") {
			t.Errorf("got %.200s, want %s", text, want)
		}
	}
}

func TestAnSRv6PathGetsNoExplicitNullAndNoVRF(t *testing.T) {
	p := with(path(1, 100, list(1, sid('B', "fc00:1::1"))), func(p *policy.CandidatePath) { p.ENLP = policy.NullForBoth })
	intent := policy.NewIntent(p.Endpoint, policy.ColorCommunity{Color: 1})
	steered := policy.Steer([]policy.Group{{VRF: sr.DefaultVRF, Intent: intent}, {VRF: "red", Intent: intent}}, policy.Select(ribOf(p).Entries(), srv6Headend()))
	if got := sr.DescribeHops(sr.HopsOf(steered[0].Shares)); got != "fe80::1 dev core encap fc00:1::1" {
		t.Errorf("the default VRF goes by %s", got)
	}
	if red := steered[1]; red.Shares != nil || !strings.Contains(red.Why, "in the VRF") {
		t.Errorf("the VRF has %+v", red)
	}
}

func TestTheSRv6BindingSIDThatIsBound(t *testing.T) {
	const reduced = 27
	for want, sids := range map[string][]policy.SRv6SID{
		"fc00:b::2 ":           {{Address: ip("::")}, {Address: ip("fc00:b::1"), Behavior: reduced}, {Address: ip("fc00:b::2"), Behavior: policy.EndB6Encaps}},
		"asks for behavior 27": {{Address: ip("fc00:b::1"), Behavior: reduced}},
		"no SRv6 binding SID":  {{Address: ip("::")}},
	} {
		p := with(path(1, 100, list(1, sid('B', "fc00:1::1"))), func(p *policy.CandidatePath) { p.SRv6BindingSIDs, p.SpecifiedOnly = sids, true })
		got := policy.Select(ribOf(p).Entries(), srv6Headend())[0]
		if text := fmt.Sprint(got.BindingSID, " ", got.Paths[0].Why); !strings.Contains(text, want) {
			t.Errorf("got %s, want %s", text, want)
		}
	}
}
