package policy_test

import (
	"testing"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

func TestWhichPolicyARouteTakes(t *testing.T) {
	var paths []*policy.CandidatePath
	for color, endpoints := range map[sr.Color][]string{
		1: {"192.0.2.9", "0.0.0.0"}, 2: {"0.0.0.0", "::"}, 3: {"::", "192.0.2.1"}, 4: {"2001:db8::1", "192.0.2.2", "192.0.2.1"}, 5: {"2001:db8::1"},
	} {
		for _, endpoint := range endpoints {
			paths = append(paths, with(path(color, 100, list(1, 16003)), func(p *policy.CandidatePath) { p.Endpoint = ip(endpoint) }))
		}
	}
	paths = append(paths, path(8, 100, list(1, 999)), with(path(9, 100, list(1, 999)), func(p *policy.CandidatePath) { p.DropUponInvalid = true }))
	policies := policy.Select(ribOf(paths...).Entries(), headend)
	for _, test := range []struct {
		colors []policy.ColorCommunity
		want   string
	}{
		{[]policy.ColorCommunity{{1, 2}}, "color 1 to 192.0.2.9"},
		{[]policy.ColorCommunity{{2, 0}}, "plain"},
		{[]policy.ColorCommunity{{2, 3}}, "plain"},
		{[]policy.ColorCommunity{{2, 1}}, "color 2 to 0.0.0.0"},
		{[]policy.ColorCommunity{{3, 2}}, "color 3 to ::"},
		{[]policy.ColorCommunity{{4, 1}}, "plain"},
		{[]policy.ColorCommunity{{4, 2}}, "color 4 to 192.0.2.1"},
		{[]policy.ColorCommunity{{5, 2}}, "color 5 to 2001:db8::1"},
		{[]policy.ColorCommunity{{1, 0}, {2, 1}}, "color 2 to 0.0.0.0"},
		{[]policy.ColorCommunity{{1, 0}, {8, 0}}, "color 1 to 192.0.2.9"},
		{[]policy.ColorCommunity{{1, 0}, {9, 0}}, "drop"},
	} {
		s, got := policy.Steer([]policy.Group{{Intent: policy.NewIntent(ip("192.0.2.9"), test.colors...)}}, policies)[0], "plain"
		if s.Drop {
			got = "drop"
		} else if len(s.Shares) > 0 {
			got = s.Policy.String()
		}
		if got != test.want {
			t.Errorf("%v: got %s, want %s", test.colors, got, test.want)
		}
	}
}

func TestExplicitNullAndWhatIPCannotUse(t *testing.T) {
	for _, test := range []struct {
		enlp       policy.ENLP
		list       policy.SegmentList
		ipv4, ipv6 string
	}{
		{0, list(1, 16003), "1:core[17003]", "1:core[17003]"},
		{9, list(1, 16003), "1:core[17003]", "1:core[17003]"},
		{policy.NullForIPv4, list(1, 16003), "1:core[17003/0]", "1:core[17003]"},
		{policy.NullForIPv6, list(1, 16003), "1:core[17003]", "1:core[17003/2]"},
		{policy.NullForBoth, list(1, 80000), "1:peer[0]", "1:peer[2]"},
		{policy.NullForNone, list(1, 80000), "1:peer[]", "the kernel cannot send unlabelled IPv6 to the IPv4 gateway 10.0.0.1"},
		{0, list(1, 3), "the policy's path ends at this router", "the policy's path ends at this router"},
	} {
		policies := policy.Select(ribOf(with(path(1, 100, test.list), func(p *policy.CandidatePath) { p.ENLP = test.enlp })).Entries(), headend)
		intent := policy.NewIntent(ip("192.0.2.9"), policy.ColorCommunity{Color: 1})
		s := policy.Steer([]policy.Group{{Intent: intent}, {Intent: intent, IPv6: true}}, policies)
		if ipv4, ipv6 := describe(s[0].Shares)+s[0].Why, describe(s[1].Shares)+s[1].Why; ipv4 != test.ipv4 || ipv6 != test.ipv6 {
			t.Errorf("ENLP %d: got %q and %q, want %q and %q", test.enlp, ipv4, ipv6, test.ipv4, test.ipv6)
		}
	}
}
