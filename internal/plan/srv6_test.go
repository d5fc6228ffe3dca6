package plan

import (
	"net/netip"
	"testing"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

func TestOurPacketsAreToldFromOtherTunnels(t *testing.T) {
	ip := netip.MustParseAddr
	first, last, container := ip("fc00:1::1"), ip("fc00:2::1"), ip("fc00:0:1:2:e001::")
	policies := []policy.Policy{{Paths: []policy.PathState{{Verdicts: []policy.ListState{
		{Encap: sr.NewEncap(true, first, last)}, {Encap: sr.NewEncap(true, container)}, {},
	}}}}}
	p := Plan{encaps: func() sentEncaps { return listEncaps(policies) }}
	for _, test := range []struct {
		destination netip.Addr
		sids        []netip.Addr
		ours        bool
	}{
		{first, []netip.Addr{last}, true},
		{last, []netip.Addr{first, last}, true}, // from the binding SID
		{container, nil, true},
		{ip("fc00:0:2:e001::"), nil, true},
		{ip("fc00:0:2:e002::"), nil, false},
		{last, nil, false},
		{first, []netip.Addr{first}, false},
	} {
		if got := p.Encapsulates(sr.Encapsulated{Destination: test.destination, RoutingHeader: sr.RoutingHeader{SIDs: test.sids}}); got != test.ours {
			t.Errorf("%+v gives %v", test, got)
		}
	}
}
