package policy_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

var ip = netip.MustParseAddr

var unlimited = rib.Limits{Paths: 100, Routes: 100}

func hop(link string, push ...sr.Label) sr.NextHop {
	return sr.NextHop{Link: link, Gateway: ip("10.0.0.1"), Push: sr.NewStack(push...)}
}

// headend has an IGP label that is swapped, its own node SID, a peer and a set.
var headend = policy.Headend{
	Route: func(sid sr.SID) []sr.Share {
		return map[sr.Label][]sr.Share{
			16003: {{Weight: 1, Hops: []sr.NextHop{hop("core", 17003)}}},
			16001: {{Weight: 1, Hops: []sr.NextHop{sr.Lookup(sr.DefaultVRF)}}},
			80000: {{Weight: 1, Hops: []sr.NextHop{hop("peer")}}},
			80010: {{Weight: 3, Hops: []sr.NextHop{hop("a")}}, {Weight: 1, Hops: []sr.NextHop{hop("b")}}},
		}[sid.Label]
	},
	Named:       func(s policy.Segment) sr.Label { return map[netip.Addr]sr.Label{ip("192.0.2.5"): 80000}[s.Local] },
	Bound:       func(k policy.Key, _ bool) sr.SID { return map[sr.Color]sr.Label{7: 90007}[k.Color].SID() },
	Unavailable: func(sid sr.SID, _ policy.Key) string { return map[sr.Label]string{666: "it is taken"}[sid.Label] },
}

func list(weight uint32, segments ...any) policy.SegmentList {
	l := policy.SegmentList{Weight: weight}
	for _, s := range segments {
		if label, ok := s.(int); ok {
			s = policy.Segment{Type: 'A', HasLabel: true, Label: sr.Label(label)}
		}
		l.Segments = append(l.Segments, s.(policy.Segment))
	}
	return l
}

func path(color sr.Color, preference uint32, lists ...policy.SegmentList) *policy.CandidatePath {
	return &policy.CandidatePath{
		Key: policy.Key{color, ip("192.0.2.9")}, Origin: policy.FromBGP, Originator: policy.Originator{1, ip("192.0.2.100")},
		Discriminator: preference, Preference: preference, Lists: lists, Controller: "x", Rank: policy.Rank{RouterID: ip("192.0.2.100")},
	}
}

func with(p *policy.CandidatePath, change func(*policy.CandidatePath)) *policy.CandidatePath {
	change(p)
	return p
}

func ribOf(paths ...*policy.CandidatePath) *rib.Table {
	table := rib.NewTable()
	for _, p := range paths {
		table.Entries() // so that each is merged into those before it
		table.Apply(p.Controller, rib.Update{Paths: []*policy.CandidatePath{p}}, unlimited)
	}
	return table
}

func describe(shares []sr.Share) (text string) {
	for _, s := range shares {
		text += fmt.Sprintf("%g:%s[%s] ", s.Weight, s.Hops[0].Link, s.Hops[0].Push)
	}
	return strings.TrimSpace(text)
}

func TestSegmentLists(t *testing.T) {
	node := func(address string, label sr.Label, verify bool) policy.Segment {
		return policy.Segment{Type: 'C', Local: ip(address), HasLabel: label != 0, Label: label, Verify: verify}
	}
	verified := policy.Segment{Type: 'A', HasLabel: true, Label: 16003, Verify: true}
	for _, test := range []struct {
		list policy.SegmentList
		want string
	}{
		{list(1, 16003, 80005), "1:core[17003/80005]"},
		{list(8, 80010, 5), "6:a[5] 2:b[5]"},
		{list(1, 16001, 80000), "1:peer[]"},
		{list(1, 3), "1:lo[]"},
		{list(1, 0, 16003, 80005), "1:core[17003/80005]"},
		{list(1, 2, 80000, 2), "1:peer[2]"},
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
		{list(1, policy.Segment{Type: 'B', SRv6: policy.SRv6SID{Address: ip("fc00::1")}}), "is SRv6, and srv6.enable is false"},
		{list(1, 16003, policy.Segment{Type: 'I'}), "mixes MPLS and SRv6"},
	} {
		p := policy.Select(ribOf(path(1, 100, test.list, list(1, 80000, 77))).Entries(), headend)[0]
		got, siblingWorks := strings.CutSuffix(p.Paths[0].Verdicts[0].Why+describe(p.Active.Shares), "1:peer[77]")
		if !siblingWorks || !strings.Contains(got, test.want) {
			t.Errorf("%v: got %q, want %q; its sibling works: %v", test.list.Segments, got, test.want, siblingWorks)
		}
	}
}

func TestSelection(t *testing.T) {
	good, bad := list(1, 16003), list(1, 999)
	bsid := func(label sr.Label, only bool) func(*policy.CandidatePath) {
		return func(p *policy.CandidatePath) { p.BindingSID, p.SpecifiedOnly = label, only }
	}
	second := func(change func(*policy.CandidatePath)) *policy.CandidatePath {
		return with(with(path(1, 100, good), func(p *policy.CandidatePath) { p.Discriminator = 5 }), change)
	}
	for name, test := range map[string]struct {
		paths []*policy.CandidatePath
		want  string // for each policy: the active discriminator, the binding SID, and the other paths' reasons
	}{
		"preference":    {[]*policy.CandidatePath{path(1, 100, good), path(1, 200, good), path(1, 300, bad)}, "200 0 invalid|beaten: the active path has a higher preference"},
		"origin":        {[]*policy.CandidatePath{path(1, 100, good), second(func(p *policy.CandidatePath) { p.Origin = policy.FromConfig })}, "5 0 beaten|from the configuration"},
		"originator AS": {[]*policy.CandidatePath{path(1, 100, good), second(func(p *policy.CandidatePath) { p.Originator = policy.Originator{0, ip("::ffff")} })}, "5 0 |lower originator"},
		"IPv4 is in the lowest bits": {
			[]*policy.CandidatePath{path(1, 100, good), second(func(p *policy.CandidatePath) { p.Originator.Address = ip("::1:0:0") })}, "100 0 |lower originator",
		},
		"an update makes a path unusable": {
			[]*policy.CandidatePath{path(1, 100, good), with(path(1, 100, good), func(p *policy.CandidatePath) { p.Unusable = "not ours" })}, "none 0 not usable: not ours",
		},
		"discriminator": {[]*policy.CandidatePath{path(1, 100, good), second(func(*policy.CandidatePath) {})}, "100 0 |higher discriminator"},
		"BGP decides first, between controllers": {
			[]*policy.CandidatePath{path(1, 100, good), with(path(1, 100, bad), func(p *policy.CandidatePath) { p.Controller, p.Rank.LocalPref = "y", 200 })},
			"none 0 invalid|BGP prefers the same NLRI from y",
		},
		"a malformed copy beats nothing": {
			[]*policy.CandidatePath{path(1, 100, good), with(path(1, 100, good), func(p *policy.CandidatePath) { p.Controller, p.Rank.LocalPref, p.Malformed = "y", 200, "bad" })},
			"100 0 treated as withdrawn: bad",
		},
		"a specified binding SID":         {[]*policy.CandidatePath{with(path(7, 100, good), bsid(500, false))}, "100 500 "},
		"one that is taken keeps the old": {[]*policy.CandidatePath{with(path(7, 100, good), bsid(666, false))}, "100 90007 "},
		"specified only":                  {[]*policy.CandidatePath{with(path(1, 200, good), bsid(666, true)), with(path(1, 150, good), bsid(0, true)), path(1, 100, good)}, "100 0 |it is taken|specifies no"},
		"two policies never share one":    {[]*policy.CandidatePath{with(path(1, 100, good), bsid(500, false)), with(path(2, 100, good), bsid(500, false))}, "100 500 |; 100 0 "},
		"drop upon invalid":               {[]*policy.CandidatePath{path(1, 200, bad), with(path(1, 100, bad), func(p *policy.CandidatePath) { p.DropUponInvalid = true })}, "dropping 100 0 "},
		"shut down":                       {[]*policy.CandidatePath{with(path(1, 100, good), func(p *policy.CandidatePath) { p.Shutdown, p.DropUponInvalid = true, true })}, "none 0 shut down"},
		"through another binding SID":     {[]*policy.CandidatePath{path(1, 100, list(1, 500)), with(path(2, 100, good), bsid(500, false))}, "100 0 |; 100 500 "},
		"a loop": {
			[]*policy.CandidatePath{with(path(1, 100, list(1, 502)), bsid(501, false)), with(path(2, 100, list(1, 501)), bsid(502, false))},
			"none 0 |which is down|; none 0 |leads back to this policy",
		},
	} {
		var got []string
		for _, p := range policy.Select(ribOf(test.paths...).Entries(), headend) {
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
	route := func(controller string, color sr.Color, rank policy.Rank) func(*rib.Table) {
		return func(r *rib.Table) {
			r.Apply(controller, rib.Update{Routes: []rib.Routes{{Prefixes: prefix, Intent: policy.NewIntent(ip("192.0.2.9"), policy.ColorCommunity{Color: color}), Rank: rank}}}, unlimited)
		}
	}
	igp := false
	arrivals := []func(*rib.Table){
		func(*rib.Table) { igp = true },
		// Compared in pairs, these three have no best: MED counts only within an AS.
		route("x", 2, policy.Rank{NeighborAS: 1, MED: 20, RouterID: ip("1.1.1.1")}),
		route("y", 1, policy.Rank{NeighborAS: 2, MED: 30, RouterID: ip("2.2.2.2")}),
		route("z", 2, policy.Rank{NeighborAS: 1, MED: 10, RouterID: ip("3.3.3.3")}),
	}
	for _, p := range []*policy.CandidatePath{path(1, 200, list(1, 500, 7)), path(1, 100, list(1, 80000)), with(path(2, 100, list(1, 16003)), func(p *policy.CandidatePath) { p.BindingSID = 500 })} {
		arrivals = append(arrivals, func(r *rib.Table) { r.Apply("x", rib.Update{Paths: []*policy.CandidatePath{p}}, unlimited) })
	}
	h := headend
	h.Route = func(sid sr.SID) []sr.Share {
		if sid.Label == 16003 && !igp {
			return nil
		}
		return headend.Route(sid)
	}
	random := rand.New(rand.NewPCG(1, 0))
	for range 500 {
		table, order := rib.NewTable(), random.Perm(len(arrivals))
		igp = false
		var steered []policy.Steering
		for _, i := range order {
			arrivals[i](table)
			steered = policy.Steer(table.Groups(), policy.Select(table.Entries(), h))
		}
		if len(steered) != 1 || describe(steered[0].Shares) != "1:core[17003/7]" {
			t.Fatalf("in the order %v: %+v", order, steered)
		}
	}
}
