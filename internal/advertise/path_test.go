package advertise

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

func labels(weight uint32, labels ...sr.Label) policy.SegmentList {
	list := policy.SegmentList{Weight: weight}
	for _, label := range labels {
		list.Segments = append(list.Segments, policy.Segment{Type: 'A', HasLabel: true, Label: label})
	}
	return list
}

// report selects a path for real, on a headend that has 16003 and 80000, and reports it.
func report(path policy.CandidatePath, b Binding) map[string]string {
	path.Origin, path.Originator = policy.FromBGP, policy.Originator{ASN: 64500, Address: ip("192.0.2.100")}
	if path.Controller == "" {
		path.Origin, path.Originator = policy.FromConfig, policy.Originator{Address: ip("0.0.0.0")}
	}
	policies := policy.Select([]policy.Entry{{CandidatePath: &path}}, policy.Headend{
		Route: func(sid sr.SID) []sr.Share {
			if sid.Label == 999 {
				return nil
			}
			return []sr.Share{{Weight: 1, Hops: []sr.NextHop{{Link: "e", Gateway: ip("10.0.0.1")}}}}
		},
		Named:       func(policy.Segment) sr.Label { return 80000 },
		Bound:       func(policy.Key, bool) sr.SID { return sr.SID{} },
		Unavailable: func(sid sr.SID, _ policy.Key) string { return map[sr.Label]string{16500: "in the SRGB"}[sid.Label] },
	})
	routes := map[string]string{}
	for _, r := range ourNode.Paths(nil, &policies[0], b, 4000) {
		routes[r.NLRI] = r.Attribute
	}
	return routes
}

func key(color sr.Color, endpoint string) policy.Key {
	return policy.Key{Color: color, Endpoint: ip(endpoint)}
}

func srv6(address string) policy.SRv6SID { return policy.SRv6SID{Address: ip(address)} }

var paths = map[string]struct {
	path  policy.CandidatePath
	label sr.Label
}{
	"path-bgp-active": {policy.CandidatePath{
		Controller: "x", Key: key(100, "192.0.2.9"), Discriminator: 7, Preference: 200, Priority: 128, BindingSID: 24000,
		Name: "primary", PolicyName: "gold", Lists: []policy.SegmentList{labels(3, 16003, 80000), labels(1, 999, 80001)},
	}, 24000},
	"path-fallback": {policy.CandidatePath{
		Controller: "x", Key: key(1, "2001:db8::9"), Discriminator: 1, Preference: 100, Priority: 5, BindingSID: 16500,
		Lists: []policy.SegmentList{labels(1, 16003)},
	}, 80020},
	"path-dropping": {policy.CandidatePath{
		Key: key(2, "0.0.0.0"), Discriminator: 100, Preference: 100, Priority: 128, DropUponInvalid: true, Lists: []policy.SegmentList{labels(1, 999)},
	}, 80021},
	"path-all-mpls-segments": {policy.CandidatePath{
		Controller: "x", Key: key(3, "192.0.2.9"), Discriminator: 2, Preference: 50, Priority: 128,
		Lists: []policy.SegmentList{{Weight: 1, Segments: []policy.Segment{
			{Type: 'F', Local: ip("198.51.100.1"), Remote: ip("198.51.100.2")},
			{Type: 'C', Local: ip("192.0.2.20"), HasAlgorithm: true, Algorithm: 128, HasLabel: true, Label: 16020},
			{Type: 'D', Local: ip("2001:db8::21"), HasLabel: true, Label: 16021},
			{Type: 'E', Local: ip("192.0.2.22"), LocalID: 5, HasLabel: true, Label: 15001, Verify: true},
			{Type: 'G', Local: ip("2001:db8::23"), LocalID: 6, Remote: ip("2001:db8::24"), RemoteID: 8, HasLabel: true, Label: 15002},
			{Type: 'H', Local: ip("2001:db8:2::1"), Remote: ip("2001:db8:2::2")},
		}}},
	}, 0},
	"path-srv6": {policy.CandidatePath{
		Controller: "x", Key: key(4, "2001:db8::9"), Discriminator: 3, Preference: 100, Priority: 128, SRv6BindingSIDs: []policy.SRv6SID{srv6("fc00::100")},
		Lists: []policy.SegmentList{{Weight: 2, Segments: []policy.Segment{
			{Type: 'B', SRv6: srv6("fc00::1")},
			{Type: 'I', Local: ip("2001:db8::30"), HasAlgorithm: true, Algorithm: 129, SRv6: srv6("fc00::2")},
			{Type: 'J', Local: ip("2001:db8::31"), LocalID: 1, Remote: ip("2001:db8::32"), RemoteID: 2, SRv6: srv6("fc00::3")},
			{Type: 'K', Local: ip("2001:db8:3::1"), Remote: ip("2001:db8:3::2")},
		}}},
	}, 0},
	"path-constraints": {policy.CandidatePath{
		Key: key(5, "192.0.2.9"), Discriminator: 9, Preference: 300, Priority: 128, Shutdown: true,
		Constraints: &policy.Constraints{
			Protected: true, Strict: true, Algorithm: new(uint8(128)), Topology: new(uint16(2)), Fixed: true, HopByHop: true,
			ExcludeAny: []uint32{2}, IncludeAny: []uint32{1, 4}, ExcludeSRLGs: []uint32{11, 12}, Bandwidth: 1e9,
			Disjoint: &policy.Disjoint{Group: 77, SRLG: true, Link: true, Fallback: true}, Bidirectional: &policy.Bidirectional{Group: 88, CoRouted: true},
			Metrics: []policy.Metric{{Type: 2, Optimize: true, AbsoluteMargin: true, Margin: new(uint32(10))}, {Type: 3, Bound: new(uint32(6))}},
		},
		Lists: []policy.SegmentList{{
			Weight: 1, Segments: labels(1, 16003).Segments, Bandwidth: 500e6, ID: 42,
			Metrics: []policy.Metric{{Value: new(uint32(30)), Bound: new(uint32(50)), Margin: new(uint32(20))}},
		}},
	}, 0},
}

func TestCandidatePathState(t *testing.T) {
	for name, test := range paths {
		expect(t, report(test.path, Binding{SID: test.label.SID(), Provisioned: true}), name)
	}
}

func TestAPathThatTheKernelRefusedIsNotActive(t *testing.T) {
	for _, attribute := range report(paths["path-fallback"].path, Binding{SID: sr.SID{Label: 80020}}) {
		if flags := attribute[16+6 : 16+8]; flags != "\x19\x00" { // E, V and C, in TLV 1202 after the 16 bytes of 1201
			t.Errorf("the flags are %x", flags)
		}
	}
}

func TestWhatIsEmptyOrTooLong(t *testing.T) {
	path := policy.CandidatePath{
		Key: key(1, "0.0.0.0"), Name: strings.Repeat("n", 300), Constraints: &policy.Constraints{},
		Lists: []policy.SegmentList{{Weight: 1, Segments: []policy.Segment{{Type: 'B', SRv6: srv6("fc00::1")}}}, {Weight: 7}},
	}
	attribute := slices.Collect(maps.Values(report(path, Binding{})))[0]
	for _, want := range []string{
		"04b3 00ff" + strings.Repeat("6e", 255) + "04b4 0008 8000 0000 0000 0000 04b5", // the name cut; constraints with D and no sub-TLV
		"04b5 000c 7000 0000 0000 0000 00000007",                                       // a list with no segment
	} {
		if !strings.Contains(attribute, readHex(t, want)) {
			t.Errorf("%s is missing from %x", want, attribute)
		}
	}
}

func TestAPathTooLargeForAMessageIsReportedWithoutItsLists(t *testing.T) {
	path := paths["path-bgp-active"].path
	path.Lists = slices.Repeat(path.Lists[:1], 100)
	routes := report(path, Binding{SID: sr.SID{Label: 24000}, Provisioned: true})
	for nlri, attribute := range routes {
		if len(nlri)+len(attribute) > 200 {
			t.Errorf("the route has %d bytes", len(nlri)+len(attribute))
		}
	}
	if len(routes) != 1 {
		t.Errorf("there are %d routes", len(routes))
	}
}
