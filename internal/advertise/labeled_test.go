package advertise

import (
	"fmt"
	"strings"
	"testing"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

func TestWhichPeersHaveLabeledRoutes(t *testing.T) {
	inVRF, drained := session(4, "192.0.2.4", "10.0.0.1", "10.0.0.4"), session(5, "192.0.2.5", "10.0.0.1", "10.0.0.5")
	inVRF.VRF, drained.GracefulShutdown = "red", true
	twin, otherTwin := session(6, "192.0.2.6", "10.0.0.1", "10.0.0.6"), session(6, "192.0.2.6", "10.0.0.1", "10.0.0.6")
	otherTwin.Neighbor, otherTwin.Interface = "f", "f"
	e := exits(ourNode, epe.Rules{}, sr.Network{}, 0, session(1, "192.0.2.2", "10.0.0.1", "10.0.0.2"), session(2, "192.0.2.2", "2001:db8::1", "2001:db8::2"),
		session(3, "192.0.2.3", "fe80::1", "fe80::3"), inVRF, drained, twin, otherTwin, session(7, "192.0.2.7", "10.0.0.1", "10.0.0.7"))
	e.Label = func(sid *epe.SID) Label { // that of AS 7 is not in the kernel
		return Label{Value: sr.Label(sid.Owner.ASN % 7 * 100)}
	}
	for want, f := range map[string]Filter{
		"map[]": everything,
		"map[10.0.0.2:{100 192.0.2.11} 2001:db8::2:{200 ::ffff:192.0.2.11}]": {LabeledUnicast: true},
		"map[2001:db8::2:{200 2001:db8::9}]":                                 {LabeledUnicast: true, NextHops: NextHops{IPv6: ip("2001:db8::9")}, Peers: []epe.Selector{{ASN: 2}}},
	} {
		if got := fmt.Sprint(e.Labeled(f)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	unnamed := e.Unnamed()
	for at, want := range map[int]string{2: "link-local", 3: "in a VRF", 5: "the same address", 6: "the same address"} {
		if got := unnamed[&e.Plan.Peers[at]]; !strings.Contains(got, want) || len(unnamed) != 4 {
			t.Errorf("the reason of peer %d is %q among %d, want %q", at, got, len(unnamed), want)
		}
	}
}

func TestAnIPv6HeadendAddressIsNoNextHopForIPv4(t *testing.T) {
	n := Node{RouterID: ip("192.0.2.1"), Headend: ip("2001:db8::1")}
	for given, want := range map[NextHops]NextHops{
		{}:                        {ip("192.0.2.1"), ip("2001:db8::1")},
		{IPv4: ip("192.0.2.9")}:   {ip("192.0.2.9"), ip("::ffff:192.0.2.9")},
		{IPv6: ip("2001:db8::9")}: {ip("192.0.2.1"), ip("2001:db8::9")},
	} {
		if got := n.NextHops(given); got != want {
			t.Errorf("given %v, the next hops are %v, want %v", given, got, want)
		}
	}
}
