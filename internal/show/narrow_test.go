package show

import (
	"fmt"
	"net/netip"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func TestPoliciesAreNarrowedByColorAndEndpoint(t *testing.T) {
	a, b := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	for _, test := range []struct {
		color    sr.Color
		endpoint netip.Addr
		want     string
	}{
		{1, netip.Addr{}, "policy 1 192.0.2.1; policy 1 192.0.2.2; prefixes [1] 192.0.2.1; "},
		{0, b, "policy 1 192.0.2.2; policy 2 192.0.2.2; prefixes [2] 192.0.2.1; prefixes [3] 192.0.2.2; "},
		{2, b, "policy 2 192.0.2.2; prefixes [2] 192.0.2.1; "},
		{3, a, ""},
	} {
		r := &status.Report{
			Policies: []status.Policy{{Color: 1, Endpoint: a}, {Color: 1, Endpoint: b}, {Color: 2, Endpoint: b}},
			Steering: []status.Steering{
				{Colors: []sr.Color{1}, NextHop: a, Policy: "color 1 to 192.0.2.1"},
				{Colors: []sr.Color{2}, NextHop: a, Policy: "color 2 to 192.0.2.2"}, // by its colour-only bits
				{Colors: []sr.Color{3}, NextHop: b},
			},
		}
		err, got := NarrowPolicies(r, test.color, test.endpoint), ""
		for _, p := range r.Policies {
			got += fmt.Sprint("policy ", p.Color, " ", p.Endpoint, "; ")
		}
		for _, s := range r.Steering {
			got += fmt.Sprint("prefixes ", s.Colors, " ", s.NextHop, "; ")
		}
		if got != test.want || (err != nil) != (test.want == "") {
			t.Errorf("color %d and endpoint %s leave %q, with the error %v", test.color, test.endpoint, got, err)
		}
	}
}
