package policy_test

import (
	"net/netip"
	"strings"
	"testing"

	"epe-agent/internal/igp"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// core is the headend, P and the egress in a row, each with another SRGB. P and
// the egress share an anycast address.
func core() igp.View {
	srgb := func(first sr.Label) sr.Range { return sr.Range{First: first, Last: first + 999} }
	sid := func(address string, index uint32, algorithm uint8) igp.PrefixSID {
		return igp.PrefixSID{Prefix: netip.PrefixFrom(ip(address), ip(address).BitLen()), Index: index, Algorithm: algorithm}
	}
	return igp.View{Databases: []*igp.Database{igp.New("IS-IS", []igp.Router{
		{
			ID: "1", Name: "A", Self: true, SRGB: srgb(16000), Prefixes: []igp.PrefixSID{sid("192.0.2.1", 11, 0)},
			Links: []igp.Link{{Local: ip("10.0.0.1"), Remote: ip("10.0.0.2"), Neighbor: "2", SIDs: []sr.Label{15000}}},
		},
		{
			ID: "2", Name: "P", SRGB: srgb(17000), Prefixes: []igp.PrefixSID{sid("192.0.2.2", 2, 0), sid("192.0.2.99", 99, 0)},
			Links: []igp.Link{{Local: ip("10.0.1.2"), Remote: ip("10.0.1.3"), Neighbor: "3", SIDs: []sr.Label{15001, 15002}}},
		},
		{ID: "3", Name: "C", SRGB: srgb(18000), Prefixes: []igp.PrefixSID{
			sid("192.0.2.3", 3, 0), sid("192.0.2.3", 83, 128), sid("2001:db8::3", 63, 0), sid("192.0.2.99", 99, 0), sid("192.0.2.33", 1000, 0),
		}},
	})}}
}

func TestSegmentsResolveThroughTheIGP(t *testing.T) {
	h := headend
	h.IGP = core()
	h.Route = func(sid sr.SID) []sr.Share {
		label := sid.Label
		if label == 16002 || label == 15000 {
			return []sr.Share{{Weight: 1, Hops: []sr.NextHop{hop("core")}}}
		}
		if label == 16099 {
			label = 16003
		}
		return headend.Route(label.SID())
	}
	h.Named = func(s policy.Segment) sr.Label { // a peer has taken the egress's address as its router ID
		if s.Local == ip("192.0.2.3") && !s.HasLabel {
			return 80000
		}
		return headend.Named(s)
	}
	node := func(address string) policy.Segment { return policy.Segment{Type: 'C', Local: ip(address)} }
	link := func(local, remote string) policy.Segment {
		return policy.Segment{Type: 'F', Local: ip(local), Remote: ip(remote)}
	}
	verify := func(s policy.Segment, label sr.Label) policy.Segment {
		s.Verify, s.HasLabel, s.Label = true, label != 0, label
		return s
	}
	self, p, egress, label := node("192.0.2.1"), node("192.0.2.2"), node("192.0.2.3"), policy.Segment{Type: 'A'}
	toP, toEgress := link("10.0.0.1", "10.0.0.2"), link("10.0.1.2", "10.0.1.3")
	for _, test := range []struct {
		segments []any
		want     string
	}{
		{[]any{egress, 80005}, "1:core[17003/80005]"},
		{[]any{p, egress, p}, "1:core[17003/18002]"},
		{[]any{16002, policy.Segment{Type: 'D', Local: ip("2001:db8::3")}}, "1:core[17063]"},
		{[]any{p, policy.Segment{Type: 'C', Local: ip("192.0.2.3"), HasAlgorithm: true, Algorithm: 128}}, "1:core[17083]"},
		{[]any{toP, toEgress, p}, "1:core[15001/18002]"},
		{[]any{self, toP, p, toEgress, egress, 80005}, "1:core[15001/80005]"}, // a router has no route for its own SID
		{[]any{node("192.0.2.5")}, "1:peer[]"},

		{[]any{verify(egress, 16003), 80005}, "1:core[17003/80005]"},
		{[]any{verify(p, 0), verify(egress, 17003), verify(label, 18002)}, "1:core[17003/18002]"},
		{[]any{p, verify(toEgress, 15002)}, "1:core[15002]"},
		{[]any{p, verify(egress, 16003)}, "to be verified, and that fails: its label in that place is 17003"},
		{[]any{p, verify(toEgress, 15000)}, "its label in that place is 15001"},
		{[]any{egress, verify(label, 80005)}, "IS-IS has no such SID at C"},

		{[]any{p, node("192.0.2.77")}, "cannot be resolved: IS-IS has no prefix SID for that address"},
		{[]any{p, node("192.0.2.33")}, "its index 1000 is beyond the SRGB 17000-17999 of P"},
		{[]any{toEgress}, "only P has that link, and the label would be read by A"},
		{[]any{node("192.0.2.99"), self}, "P or C may read its label, and their SRGBs differ"},
		{[]any{egress, 90000, p}, "IS-IS does not tell which router reads its label"},
		{[]any{node("192.0.2.5"), p}, "IS-IS does not tell which router reads its label"},
	} {
		entries := ribOf(path(1, 100, list(1, test.segments...))).Entries()
		chosen := policy.Select(entries, h)[0].Paths[0]
		if got := chosen.Why + describe(chosen.Shares); !strings.Contains(got, test.want) || !policy.NeedsIGP(entries) {
			t.Errorf("%v: got %q, want %q; it needs the IGP: %t", test.segments, got, test.want, policy.NeedsIGP(entries))
		}
	}

	withSID := policy.Segment{Type: 'C', Local: ip("192.0.2.2"), HasLabel: true, Label: 7}
	if policy.NeedsIGP(ribOf(path(1, 100, list(1, verify(label, 16003), withSID, 80005))).Entries()) {
		t.Error("a list that has all its labels needs the IGP")
	}
}
