package advertise

import (
	"net/netip"
	"strings"
	"testing"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

func TestSRv6BindingSIDsAndStructures(t *testing.T) {
	const (
		none      = "0000 0000 0000 0000 0000 0000 0000 0000"
		dynamic   = "fc00 000b 0000 8000 0000 0000 0000 0000"
		specified = "fc00 000b 0000 0000 0000 0000 0000 0001"
		subTLVs   = "04e2 0004 000e 00 00  04e4 0004 20 10 10 00" // End.B6.Encaps; 32, 16, 16 and 0 bits
	)
	for name, test := range map[string]struct {
		specified []policy.SRv6SID
		bound     string
		want      string
	}{
		"dynamic":   {nil, "fc00:b:0:8000::", "04bc 0034 8000 0000" + dynamic + none + subTLVs},
		"specified": {[]policy.SRv6SID{srv6("fc00:b::1")}, "fc00:b::1", "04bc 0034 8000 0000" + specified + specified + subTLVs},
		"fallback":  {[]policy.SRv6SID{srv6("fc00:b::1")}, "fc00:b:0:8000::", "04bc 0034 e000 0000" + dynamic + specified + subTLVs},
		"a second one": {[]policy.SRv6SID{srv6("fc00:b:0:8000::"), srv6("fc00:b::1")}, "fc00:b:0:8000::",
			"04bc 0034 8000 0000" + dynamic + dynamic + subTLVs + "04bc 0024 4000 0000" + none + specified},
	} {
		path := &policy.CandidatePath{Key: key(1, "::"), Originator: policy.Originator{Address: ip("0.0.0.0")}, SRv6BindingSIDs: test.specified}
		path.Lists = []policy.SegmentList{{Weight: 1, Segments: []policy.Segment{
			{Type: 'B', SRv6: policy.SRv6SID{Address: ip("fc00:b::1"), HasStructure: true, Behavior: 1, Structure: [4]uint8{32, 16, 80, 0}}},
			{Type: 'B', SRv6: policy.SRv6SID{Address: ip("fc00:b::1"), HasStructure: true, Behavior: 18, Structure: [4]uint8{64, 64, 1, 0}}},
		}}}
		policies := policy.Select([]policy.Entry{{CandidatePath: path}}, policy.Headend{
			SRv6:  policy.SRv6{Enable: true},
			Route: func(sr.SID) []sr.Share { return []sr.Share{{Weight: 1, Hops: []sr.NextHop{{Link: "e"}}}} },
			Bound: func(policy.Key, bool) sr.SID { return sr.SID{} }, Unavailable: func(sr.SID, policy.Key) string { return "" },
		})
		node := ourNode
		node.Headend = netip.MustParseAddr("fc00:b::1")
		route := node.Paths(nil, &policies[0], Binding{SID: sr.SID{IPv6: ip(test.bound)}, Provisioned: true, Structure: [4]uint8{32, 16, 16, 0}}, 4000)[0]
		segments := "04b6 0025 02 00 f000" + specified + "00  04e2 0004 0001 00 00  04e4 0004 20 10 50 00" +
			"04b6 001d 02 00 f000" + specified + "00  04e2 0004 0012 00 00" // without a structure of 129 bits
		if !strings.HasSuffix(route.Attribute, readHex(t, segments+test.want)) || !strings.Contains(route.NLRI, readHex(t, "0405 0010"+specified)) {
			t.Errorf("%s: the route is\n%x\n%x", name, route.NLRI, route.Attribute)
		}
	}
}
