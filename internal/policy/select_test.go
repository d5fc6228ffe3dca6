package policy

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/sr"
)

var ip = netip.MustParseAddr

var unlimited = Limits{Paths: 100, Routes: 100}

func hop(link string, push ...sr.Label) sr.NextHop {
	return sr.NextHop{Link: link, Gateway: ip("10.0.0.1"), Push: sr.NewStack(push...)}
}

// headend has an IGP label that is swapped, its own node SID, a peer and a set.
var headend = Headend{
	Route: func(label sr.Label) []sr.Share {
		return map[sr.Label][]sr.Share{
			16003: {{Weight: 1, Hops: []sr.NextHop{hop("core", 17003)}}},
			16001: {{Weight: 1, Hops: []sr.NextHop{sr.Lookup(sr.DefaultVRF)}}},
			80000: {{Weight: 1, Hops: []sr.NextHop{hop("peer")}}},
			80010: {{Weight: 3, Hops: []sr.NextHop{hop("a")}}, {Weight: 1, Hops: []sr.NextHop{hop("b")}}},
		}[label]
	},
	Named:       func(s Segment) sr.Label { return map[netip.Addr]sr.Label{ip("192.0.2.5"): 80000}[s.Local] },
	Bound:       func(k Key) sr.Label { return map[sr.Color]sr.Label{7: 90007}[k.Color] },
	Unavailable: func(label sr.Label, _ Key) string { return map[sr.Label]string{666: "it is taken"}[label] },
}

func list(weight uint32, segments ...any) SegmentList {
	l := SegmentList{Weight: weight}
	for _, s := range segments {
		if label, ok := s.(int); ok {
			s = Segment{Type: 'A', HasLabel: true, Label: sr.Label(label)}
		}
		l.Segments = append(l.Segments, s.(Segment))
	}
	return l
}

func path(color sr.Color, preference uint32, lists ...SegmentList) *CandidatePath {
	return &CandidatePath{
		Key: Key{color, ip("192.0.2.9")}, Origin: FromBGP, Originator: Originator{1, ip("192.0.2.100")},
		Discriminator: preference, Preference: preference, Lists: lists, Controller: "x", Rank: Rank{RouterID: ip("192.0.2.100")},
	}
}

func with(p *CandidatePath, change func(*CandidatePath)) *CandidatePath {
	change(p)
	return p
}

func ribOf(paths ...*CandidatePath) *RIB {
	rib := NewRIB()
	for _, p := range paths {
		rib.Entries() // so that each is merged into those before it
		rib.Apply(p.Controller, Update{Paths: []*CandidatePath{p}}, unlimited)
	}
	return rib
}

func describe(shares []sr.Share) (text string) {
	for _, s := range shares {
		text += fmt.Sprintf("%g:%s[%s] ", s.Weight, s.Hops[0].Link, s.Hops[0].Push)
	}
	return strings.TrimSpace(text)
}

func TestSegmentLists(t *testing.T) {
	node := func(address string, label sr.Label, verify bool) Segment {
		return Segment{Type: 'C', Local: ip(address), HasLabel: label != 0, Label: label, Verify: verify}
	}
	verified := Segment{Type: 'A', HasLabel: true, Label: 16003, Verify: true}
	for _, test := range []struct {
		list SegmentList
		want string
	}{
		{list(1, 16003, 80005), "1:core[17003/80005]"},
		{list(8, 80010, 5), "6:a[5] 2:b[5]"},
		{list(1, 16001, 80000), "1:peer[]"},
		{list(1, 3), "1:lo[]"},
		{list(1, 80000, 3, 9), "1:peer[9]"},
		{list(1, node("192.0.2.5", 0, true)), "1:peer[]"},
		{list(1, node("192.0.2.5", 16005, false)), "1:peer[]"},
		{list(1, node("192.0.2.3", 16003, false)), "1:core[17003]"},
		{list(1, 16003, node("192.0.2.5", 16005, false)), "1:core[17003/16005]"}, // our label would mean nothing there
		{list(1, verified), "1:core[17003]"},
		{list(1, append([]any{16003}, slices.Repeat([]any{9}, 29)...)...), "1:core[17003/9/9"},
		{list(1, append([]any{16003}, slices.Repeat([]any{9}, 30)...)...), "would push 31 labels"},
		{list(1), "is empty"},
		{list(0, 16003), "has weight 0"},
		{list(1, 999), "starts with label 999, which is no peering SID"},
		{list(1, node("192.0.2.3", 0, false)), "carries no SID"},
		{list(1, 16003, node("192.0.2.5", 0, false)), "carries no SID"},
		{list(1, node("192.0.2.5", 16005, true)), "to be verified"},
		{list(1, node("192.0.2.3", 16003, true)), "to be verified"},
		{list(1, 16003, verified), "to be verified"},
		{list(1, Segment{Type: 'B', SRv6: SRv6SID{Address: ip("fc00::1")}}), "is SRv6, and this dataplane is MPLS"},
		{list(1, 16003, Segment{Type: 'I'}), "mixes MPLS and SRv6"},
	} {
		p := Select(ribOf(path(1, 100, test.list, list(1, 80000, 77))).Entries(), headend)[0]
		got, siblingWorks := strings.CutSuffix(p.Paths[0].Verdicts[0].Why+describe(p.Active.Shares), "1:peer[77]")
		if !siblingWorks || !strings.Contains(got, test.want) {
			t.Errorf("%v: got %q, want %q; its sibling works: %v", test.list.Segments, got, test.want, siblingWorks)
		}
	}
}

func TestSelection(t *testing.T) {
	good, bad := list(1, 16003), list(1, 999)
	bsid := func(label sr.Label, only bool) func(*CandidatePath) {
		return func(p *CandidatePath) { p.BindingSID, p.SpecifiedOnly = label, only }
	}
	second := func(change func(*CandidatePath)) *CandidatePath {
		return with(with(path(1, 100, good), func(p *CandidatePath) { p.Discriminator = 5 }), change)
	}
	for name, test := range map[string]struct {
		paths []*CandidatePath
		want  string // for each policy: the active discriminator, the binding SID, and the other paths' reasons
	}{
		"preference":    {[]*CandidatePath{path(1, 100, good), path(1, 200, good), path(1, 300, bad)}, "200 0 invalid|beaten: the active path has a higher preference"},
		"origin":        {[]*CandidatePath{path(1, 100, good), second(func(p *CandidatePath) { p.Origin = FromConfig })}, "5 0 beaten|from the configuration"},
		"originator AS": {[]*CandidatePath{path(1, 100, good), second(func(p *CandidatePath) { p.Originator = Originator{0, ip("::ffff")} })}, "5 0 |lower originator"},
		"IPv4 is in the lowest bits": {
			[]*CandidatePath{path(1, 100, good), second(func(p *CandidatePath) { p.Originator.Address = ip("::1:0:0") })}, "100 0 |lower originator",
		},
		"an update makes a path unusable": {
			[]*CandidatePath{path(1, 100, good), with(path(1, 100, good), func(p *CandidatePath) { p.Unusable = "not ours" })}, "none 0 not usable: not ours",
		},
		"discriminator": {[]*CandidatePath{path(1, 100, good), second(func(*CandidatePath) {})}, "100 0 |higher discriminator"},
		"BGP decides first, between controllers": {
			[]*CandidatePath{path(1, 100, good), with(path(1, 100, bad), func(p *CandidatePath) { p.Controller, p.Rank.LocalPref = "y", 200 })},
			"none 0 invalid|BGP prefers the same NLRI from y",
		},
		"a malformed copy beats nothing": {
			[]*CandidatePath{path(1, 100, good), with(path(1, 100, good), func(p *CandidatePath) { p.Controller, p.Rank.LocalPref, p.Malformed = "y", 200, "bad" })},
			"100 0 treated as withdrawn: bad",
		},
		"a specified binding SID":         {[]*CandidatePath{with(path(7, 100, good), bsid(500, false))}, "100 500 "},
		"one that is taken keeps the old": {[]*CandidatePath{with(path(7, 100, good), bsid(666, false))}, "100 90007 "},
		"specified only":                  {[]*CandidatePath{with(path(1, 200, good), bsid(666, true)), with(path(1, 150, good), bsid(0, true)), path(1, 100, good)}, "100 0 |it is taken|specifies no"},
		"two policies never share one":    {[]*CandidatePath{with(path(1, 100, good), bsid(500, false)), with(path(2, 100, good), bsid(500, false))}, "100 500 |; 100 0 "},
		"drop upon invalid":               {[]*CandidatePath{path(1, 200, bad), with(path(1, 100, bad), func(p *CandidatePath) { p.DropUponInvalid = true })}, "dropping 100 0 "},
		"shut down":                       {[]*CandidatePath{with(path(1, 100, good), func(p *CandidatePath) { p.Shutdown, p.DropUponInvalid = true, true })}, "none 0 shut down"},
		"through another binding SID":     {[]*CandidatePath{path(1, 100, list(1, 500)), with(path(2, 100, good), bsid(500, false))}, "100 0 |; 100 500 "},
		"a loop": {
			[]*CandidatePath{with(path(1, 100, list(1, 502)), bsid(501, false)), with(path(2, 100, list(1, 501)), bsid(502, false))},
			"none 0 |which is down|; none 0 |leads back to this policy",
		},
	} {
		var got []string
		for _, p := range Select(ribOf(test.paths...).Entries(), headend) {
			active := "none"
			if p.Active != nil {
				active = map[bool]string{true: "dropping "}[p.Dropping] + fmt.Sprint(p.Active.Discriminator)
			}
			text := fmt.Sprint(active, " ", p.BindingSID, " ")
			for _, path := range p.Paths {
				text += path.Why
			}
			got = append(got, text)
		}
		rest, ok := strings.Join(got, "; "), true
		for i, part := range strings.Split(test.want, "|") {
			before, after, found := strings.Cut(rest, part)
			rest, ok = after, ok && found && (i > 0 || before == "")
		}
		if !ok {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}

func TestTheOrderOfArrivalDoesNotMatter(t *testing.T) {
	prefix := []netip.Prefix{netip.MustParsePrefix("203.0.113.0/24")}
	route := func(controller string, color sr.Color, rank Rank) func(*RIB) {
		return func(r *RIB) {
			r.Apply(controller, Update{Routes: []Routes{{prefix, NewIntent(ip("192.0.2.9"), Tint{Color: color}), rank}}}, unlimited)
		}
	}
	igp := false
	arrivals := []func(*RIB){
		func(*RIB) { igp = true },
		// Compared in pairs, these three have no best: MED counts only within an AS.
		route("x", 2, Rank{NeighborAS: 1, MED: 20, RouterID: ip("1.1.1.1")}),
		route("y", 1, Rank{NeighborAS: 2, MED: 30, RouterID: ip("2.2.2.2")}),
		route("z", 2, Rank{NeighborAS: 1, MED: 10, RouterID: ip("3.3.3.3")}),
	}
	for _, p := range []*CandidatePath{path(1, 200, list(1, 500, 7)), path(1, 100, list(1, 80000)), with(path(2, 100, list(1, 16003)), func(p *CandidatePath) { p.BindingSID = 500 })} {
		arrivals = append(arrivals, func(r *RIB) { r.Apply("x", Update{Paths: []*CandidatePath{p}}, unlimited) })
	}
	h := headend
	h.Route = func(label sr.Label) []sr.Share {
		if label == 16003 && !igp {
			return nil
		}
		return headend.Route(label)
	}
	random := rand.New(rand.NewPCG(1, 0))
	for range 500 {
		rib, order := NewRIB(), random.Perm(len(arrivals))
		igp = false
		var steered []Steering
		for _, i := range order {
			arrivals[i](rib)
			groups, _ := rib.Groups(nil)
			steered = Steer(groups, Select(rib.Entries(), h))
		}
		if len(steered) != 1 || describe(steered[0].Shares) != "1:core[17003/7]" {
			t.Fatalf("in the order %v: %+v", order, steered)
		}
	}
}
