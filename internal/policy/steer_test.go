package policy

import (
	"fmt"
	"net/netip"
	"testing"

	"epe-agent/internal/sr"
)

func TestWhichPolicyARouteTakes(t *testing.T) {
	var paths []*CandidatePath
	for color, endpoints := range map[sr.Color][]string{
		1: {"192.0.2.9", "0.0.0.0"}, 2: {"0.0.0.0", "::"}, 3: {"::", "192.0.2.1"}, 4: {"2001:db8::1", "192.0.2.2", "192.0.2.1"}, 5: {"2001:db8::1"},
	} {
		for _, endpoint := range endpoints {
			paths = append(paths, with(path(color, 100, list(1, 16003)), func(p *CandidatePath) { p.Endpoint = ip(endpoint) }))
		}
	}
	paths = append(paths, path(8, 100, list(1, 999)), with(path(9, 100, list(1, 999)), func(p *CandidatePath) { p.DropUponInvalid = true }))
	policies := Select(ribOf(paths...).Entries(), headend)
	for _, test := range []struct {
		tints []Tint
		want  string
	}{
		{[]Tint{{1, 2}}, "color 1 to 192.0.2.9"},
		{[]Tint{{2, 0}}, "plain"},
		{[]Tint{{2, 3}}, "plain"},
		{[]Tint{{2, 1}}, "color 2 to 0.0.0.0"},
		{[]Tint{{3, 2}}, "color 3 to ::"},
		{[]Tint{{4, 1}}, "plain"},
		{[]Tint{{4, 2}}, "color 4 to 192.0.2.1"},
		{[]Tint{{5, 2}}, "color 5 to 2001:db8::1"},
		{[]Tint{{1, 0}, {2, 1}}, "color 2 to 0.0.0.0"},
		{[]Tint{{1, 0}, {8, 0}}, "color 1 to 192.0.2.9"},
		{[]Tint{{1, 0}, {9, 0}}, "drop"},
	} {
		s, got := Steer([]*Group{{Intent: NewIntent(ip("192.0.2.9"), test.tints...)}}, policies)[0], "plain"
		if s.Drop {
			got = "drop"
		} else if len(s.Shares) > 0 {
			got = s.Policy.String()
		}
		if got != test.want {
			t.Errorf("%v: got %s, want %s", test.tints, got, test.want)
		}
	}
}

func TestExplicitNullAndWhatIPCannotUse(t *testing.T) {
	for _, test := range []struct {
		enlp       ENLP
		list       SegmentList
		ipv4, ipv6 string
	}{
		{0, list(1, 16003), "1:core[17003]", "1:core[17003]"},
		{9, list(1, 16003), "1:core[17003]", "1:core[17003]"},
		{NullForIPv4, list(1, 16003), "1:core[17003/0]", "1:core[17003]"},
		{NullForIPv6, list(1, 16003), "1:core[17003]", "1:core[17003/2]"},
		{NullForBoth, list(1, 80000), "1:peer[0]", "1:peer[2]"},
		{NullForNone, list(1, 80000), "1:peer[]", "the kernel cannot send unlabelled IPv6 to the IPv4 gateway 10.0.0.1"},
		{0, list(1, 3), "the policy's path ends at this router", "the policy's path ends at this router"},
	} {
		policies := Select(ribOf(with(path(1, 100, test.list), func(p *CandidatePath) { p.ENLP = test.enlp })).Entries(), headend)
		intent := NewIntent(ip("192.0.2.9"), Tint{Color: 1})
		s := Steer([]*Group{{Intent: intent}, {Intent: intent, IPv6: true}}, policies)
		if ipv4, ipv6 := describe(s[0].Shares)+s[0].Why, describe(s[1].Shares)+s[1].Why; ipv4 != test.ipv4 || ipv6 != test.ipv6 {
			t.Errorf("ENLP %d: got %q and %q, want %q and %q", test.enlp, ipv4, ipv6, test.ipv4, test.ipv6)
		}
	}
}

func routes(prefixes ...string) Update {
	r := Routes{Intent: NewIntent(ip("192.0.2.9"), Tint{Color: 1})}
	for _, p := range prefixes {
		r.Prefixes = append(r.Prefixes, netip.MustParsePrefix(p))
	}
	return Update{Routes: []Routes{r}}
}

func TestGuardedAddressesAreNotCaptured(t *testing.T) {
	rib := NewRIB()
	rib.Apply("x", routes("0.0.0.0/0", "10.0.0.0/24", "10.0.0.0/25", "10.0.0.128/25"), unlimited)
	connected := netip.MustParsePrefix("10.0.0.0/24")
	for _, test := range []struct {
		match sr.Match
		want  string
	}{
		{sr.Match{Prefix: connected}, "[0.0.0.0/0 10.0.0.128/25]"},
		{sr.Match{}, "[10.0.0.128/25]"},
		{sr.Match{Prefix: connected, Ours: true}, "[10.0.0.128/25]"},
		{sr.Match{Prefix: netip.MustParsePrefix("10.0.0.2/32")}, "[0.0.0.0/0 10.0.0.0/24 10.0.0.0/25 10.0.0.128/25]"},
	} {
		if groups, _ := rib.Groups(map[netip.Addr]sr.Match{ip("10.0.0.2"): test.match}); fmt.Sprint(groups[0].Prefixes) != test.want {
			t.Errorf("with the route %v: got %v, want %s", test.match, groups[0].Prefixes, test.want)
		}
	}
}

func TestLimitsAndStaleRoutes(t *testing.T) {
	rib, limits := NewRIB(), Limits{Paths: 1, Routes: 2}
	u := routes("10.1.0.0/16", "10.2.0.0/16", "10.3.0.0/16")
	u.Paths = []*CandidatePath{path(1, 100), path(2, 100)}
	rib.Apply("x", u, limits)
	if got := rib.Usage("x"); got != (Usage{Paths: 1, Routes: 2, Refused: 2}) {
		t.Errorf("over the limits: %+v", got)
	}
	before, _ := rib.Groups(nil)
	rib.MarkStale("x", Family{})
	rib.MarkStale("x", Family{Paths: true})
	if same, _ := rib.Groups(nil); same[0] != before[0] || !rib.Entries()[0].Stale {
		t.Error("marking routes stale changed their group, or did not mark the path")
	}
	rib.Apply("x", routes("10.2.0.0/16"), limits)
	rib.Sweep("x", Family{})
	if after, _ := rib.Groups(nil); fmt.Sprint(after[0].Prefixes) != "[10.2.0.0/16]" || rib.Usage("x") != (Usage{Paths: 1, Routes: 1}) {
		t.Errorf("after the sweep: %v, %+v", after[0].Prefixes, rib.Usage("x"))
	}
}
