package netns

import (
	"fmt"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// steerInto returns a policy with one list, and steers a prefix of each family
// into it. It also returns an address in each prefix.
func steerInto(color sr.Color, nodeSID, peeringSID sr.Label) (config string, addresses []string) {
	addresses = []string{fmt.Sprintf("203.0.113.%d", 100+color), fmt.Sprintf("2001:db8:abcd:%d::1", color)}
	return fmt.Sprintf(`
[[policy]]
color = %d
endpoint = "192.0.2.3"
path = [{ segments = [%d, %d] }]

[[steer]]
prefixes = ["%s/32", "%s/128"]
color = %[1]d
endpoint = "192.0.2.3"
`, color, nodeSID, peeringSID, addresses[0], addresses[1]), addresses
}

func TestProviderCarriesPoliciesToEveryExit(t *testing.T) {
	net := provider(t)
	egress := net.C.Agent(ProviderEgressConfig).Launch()

	type policy struct {
		color     sr.Color
		addresses []string
		exit      string
	}
	var policies []policy
	config := "counters.enable = false\n"
	for _, exit := range []struct{ peer, port string }{{PeerVLAN, "D/c"}, {PeerBond, "E/c"}, {PeerGRE, "F/c"}} {
		for _, nodeSID := range []sr.Label{NodeSID, NodeSID6, ExplicitNullSID, ExplicitNullSID6, NoPHPSID, NoPHPSID6} {
			color := sr.Color(len(policies) + 1)
			text, addresses := steerInto(color, nodeSID, egress.Label(exit.peer))
			config, policies = config+text, append(policies, policy{color, addresses, exit.port})
		}
	}
	headend := net.A.Agent(config).Launch()
	expectEveryPolicy := func(link string) {
		t.Helper()
		for _, p := range policies {
			for _, to := range p.addresses {
				net.A.AwaitRoute(to, link)
			}
			awaitPolicy(headend, p.color, status.PolicyUp, 100)
			for _, to := range p.addresses {
				net.Send(net.Plain(to)).Expect(p.exit)
			}
		}
	}

	step(t, "plain routing leaves by D, and answers come back")
	net.Send(net.Plain(Far4)).Expect("D/c")
	net.Send(net.Plain(Far6)).Expect("D/c")
	net.H.Shell("ping -c1 " + Server4 + "; ping -c1 " + Server6)

	step(t, "P1 pops C's SIDs, swaps them for explicit null, or leaves them to C")
	for label, action := range map[sr.Label]string{
		NodeSID: " via inet 10.3.1.3", NodeSID6: " via inet6",
		ExplicitNullSID: " as to 0 ", ExplicitNullSID6: " as to 2 ",
		NoPHPSID: " as to " + itoa(NoPHPSID), NoPHPSID6: " as to " + itoa(NoPHPSID6),
	} {
		atP1 := label - EdgeSRGB + P1SRGB
		awaitRoute(net.P1, atP1, itoa(atP1)+action)
	}

	step(t, "under each of them, both families leave by the VLAN, the bond and the tunnel, with no label")
	expectEveryPolicy("p1")

	step(t, "a core link fails: the policies follow IS-IS to P2, which has another SRGB")
	net.P1.IP("link set dev c down")
	expectEveryPolicy("p2")
}

func TestProviderIsLentAsItWasBuilt(t *testing.T) {
	var first *Provider
	t.Run("a test leaves much behind", func(t *testing.T) {
		first = provider(t)
		first.C.Agent(ProviderEgressConfig).Launch().Label(PeerGRE)
		first.C.Configure("neighbor " + PeerVLAN + " shutdown")
		first.C.IP("link set dev e mtu 1400", "link set dev f down")
		first.C.Sysctl("mpls/conf/e/input", 1)
	})
	t.Run("the next finds none of it", func(t *testing.T) {
		net := provider(t)
		if net != first {
			t.Fatal("the network was built again")
		}
		decoded{net.C.Run("ip", "-M", "route")}.lacks(t, "proto 209")
		contains(t, net.C.Shell("ip link show dev e; ip link show dev f"), "mtu 1500", "mtu 1476")
		if net.C.Setting("mpls/conf/e/input") != "0" {
			t.Error("MPLS input is still on for e")
		}
		net.Send(Probe{From: net.Access, To: Far6, Size: 1400}).Expect("D/c")
	})
}

func TestWhatCannotBePutBackIsNoticed(t *testing.T) {
	t.Parallel()
	n := New(t).Node("N")
	n.Sysctl("mpls/platform_labels", 100)
	for command, want := range map[string]string{
		"ip address add 192.0.2.1/32 dev lo":                                                   "the address 192.0.2.1",
		"ip route add blackhole 192.0.2.2 table 7":                                             "192.0.2.2",
		"ip -M route add 77 dev lo":                                                            "label 77",
		"ip -6 rule add to 2001:db8::1 lookup 7 pref 9":                                        "the rule",
		"ip nexthop add id 7 blackhole":                                                        "the next hop id 7",
		"tc qdisc add dev lo clsact; tc filter add dev lo egress u32 match u8 0 0 classid 1:1": "the u32 filter",
	} {
		before := n.kernelState()
		n.Shell(command)
		contains(t, before.difference(n.kernelState()), "has gained", want)
	}
}
