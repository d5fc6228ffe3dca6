package policy_test

import (
	"testing"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

func TestNoExplicitNullIsPushedToOurOwnPeer(t *testing.T) {
	egress := headend
	egress.PopsNull = func(h sr.NextHop) bool { return h == hop("peer") }
	for _, test := range []struct {
		enlp policy.ENLP
		list policy.SegmentList
		want string
	}{
		{policy.NullForBoth, list(1, 80000), "1:peer[]"},
		{policy.NullForBoth, list(1, 80000, 0), "1:peer[]"},
		{0, list(1, 80000, 2), "1:peer[]"},
		{policy.NullForBoth, list(1, 80000, 77), "1:peer[77/0]"},
		{policy.NullForBoth, list(1, 16003), "1:core[17003/0]"},
	} {
		policies := policy.Select(ribOf(with(path(1, 100, test.list), func(p *policy.CandidatePath) { p.ENLP = test.enlp })).Entries(), egress)
		intent := policy.NewIntent(ip("192.0.2.9"), policy.ColorCommunity{Color: 1})
		if got := describe(policy.Steer([]policy.Group{{Intent: intent}}, policies)[0].Shares); got != test.want {
			t.Errorf("ENLP %d, %v: got %q, want %q", test.enlp, test.list.Segments, got, test.want)
		}
	}
}
