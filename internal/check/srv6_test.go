package check

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"epe-agent/internal/config"
	"epe-agent/internal/frr"
	"epe-agent/internal/sr"
)

func TestSRv6BesideFRR(t *testing.T) {
	ours := config.SRv6{Source: netip.MustParseAddr("2001:db8::1"), Locator: sr.Locator{Prefix: netip.MustParsePrefix("fc00:1:0:b::/64")}}
	announced := []frr.IGPInstance{{Redistributes: true}}
	for want, theirs := range map[string]frr.SRv6{
		"":                                   {IGPs: announced, Source: ours.Source, Locators: []netip.Prefix{netip.MustParsePrefix("fc00:1::/64")}},
		"overlaps FRR's locator fc00:1::/48": {IGPs: announced, Locators: []netip.Prefix{netip.MustParsePrefix("fc00:1::/48")}},
		"each overwrites":                    {IGPs: announced, Source: netip.MustParseAddr("2001:db8::2")},
		"neither IS-IS nor OSPFv3":           {},
		"router ospf6\n redistribute kernel route-map EPE-LOCATOR": {IGPs: []frr.IGPInstance{{Header: "router ospf6", Redistribute: "redistribute kernel"}}},
	} {
		got := ""
		for _, p := range besideFRR(ours, theirs) {
			got += fmt.Sprintln(p, p.Fix)
		}
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
