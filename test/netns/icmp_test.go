package netns

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// jumboCore gives the path from H to C room for any stack.
func jumboCore(net *Provider) {
	net.Helper()
	for node, links := range map[*Node][]string{net.H: {"a"}, net.A: {"h", "p1"}, net.P1: {"a", "c"}, net.C: {"p1"}} {
		for _, link := range links {
			node.IP("link set dev " + link + " mtu 9000")
		}
	}
}

// A headend collects policies, each with an address of each family that is steered into it.
type headend struct {
	config    string
	addresses []string
}

func (h *headend) policy(segments ...sr.Label) (addresses []string) {
	config, addresses := steerInto(sr.Color(len(h.addresses)/2+1), 0, 0)
	list := strings.ReplaceAll(fmt.Sprint(segments), " ", ", ")
	h.config += strings.Replace(config, "[0, 0]", list, 1)
	h.addresses = append(h.addresses, addresses...)
	return addresses
}

func (h *headend) launch(net *Provider) {
	net.Helper()
	net.A.Agent("counters.enable = false\n" + h.config).Launch()
	net.Until("A steers every address", func() error {
		routes := net.A.Shell("ip route show table all; ip -6 route")
		for _, address := range h.addresses {
			if !strings.Contains(routes, address+" ") {
				return fmt.Errorf("%s is not in\n%s", address, routes)
			}
		}
		return nil
	})
}

// expectTooBig has H's kernel read the error for an IP packet of some size.
func expectTooBig(t *testing.T, net *Provider, to string, size, mtu int, options ...string) {
	t.Helper()
	headers, want := 28, fmt.Sprintf("Frag needed and DF set (mtu = %d)", mtu)
	if strings.Contains(to, ":") {
		headers, want = 48, fmt.Sprintf("Packet too big: mtu=%d", mtu)
	}
	contains(t, net.H.Shell(fmt.Sprintf("ping -n -c 1 -W 30 -M do -s %d %s %s || true; ip route flush cache; ip -6 route flush cache",
		size-headers, strings.Join(options, " "), to)), want)
}

func sized(p Probe, to string, size int) Probe {
	p.To, p.Size, p.DontFragment = to, size, true
	return p
}

func awaitDrops(a *Agent, label sr.Label, want sr.Drops) {
	a.Helper()
	a.Await(fmt.Sprintf("%d has the drops %+v", label, want), func(r *status.Report) bool { return *find(r, label).Drops == want })
}

const dataplaneConfig = `
[dataplane]
core-interfaces = ["p1", "p2"]

[[set]]
name = "all"
members = [{}]

[[policy]]
color = 1
endpoint = "192.0.2.1"
path = [{ binding-sid = 90000, segments = [16052, 40001, 99] }]
`

func withDataplaneKey(key string) string {
	return strings.Replace(dataplaneConfig, "[dataplane]\n", "[dataplane]\n"+key+"\n", 1)
}

func TestSendersLearnOfLabelledPacketsThatAreDropped(t *testing.T) {
	const binding sr.Label = 90000 // P2 is next to C, so two of its three labels are pushed
	net := provider(t)
	jumboCore(net)
	net.Watch(net.P2)
	egress := net.C.Agent(dataplaneConfig).Launch()
	vlan, bond, gre, set := egress.Label(PeerVLAN), egress.Label(PeerBond), egress.Label(PeerGRE), egress.Label("all")
	egress.Await("the set has its members, and the policy is up", func(r *status.Report) bool {
		return len(find(r, set).NextHops) == 3 && find(r, binding).State == status.Primary
	})
	var a headend
	toGRE, toVLAN, toBinding := a.policy(NodeSID, gre), a.policy(NoPHPSID, vlan), a.policy(ExplicitNullSID, binding)
	toBeyond, toSet := a.policy(NodeSID, bond, 77), a.policy(NodeSID, set)
	a.launch(net)
	sent := func() sr.ICMPErrors { return *egress.Report().ICMPErrors }

	step(t, "in both families the sender learns the MTU, a packet of that size arrives, and one byte more does not")
	for _, c := range []struct {
		to        []string
		label     sr.Label
		size, mtu int
		exit      string
	}{
		{toGRE, gre, 1500, 1476, "F/c"},
		{toVLAN, vlan, 1501, 1500, "D/c"},
		{toBinding, binding, 1500, 1492, "P2/c 40001 99"},
		{toBeyond, bond, 1500, 1496, "E/c 77"},
	} {
		for _, to := range c.to {
			expectTooBig(t, net, to, c.size, c.mtu)
			net.Send(sized(net.Plain(to), to, c.mtu)).Expect(c.exit)
			net.Send(sized(Probe{From: net.Access}, to, c.mtu+1))
		}
		awaitDrops(egress, c.label, sr.Drops{TooBig: 4})
	}

	step(t, "a set has the MTU of its smallest member, and its other members still take larger packets")
	expectTooBig(t, net, toSet[0], 1500, 1476)
	larger := net.Send(sized(net.Labelled(set), Far4, 1500))
	net.Send(sized(net.Labelled(set), Far4, 1476)).Expect("D/c", "E/c", "F/c")
	if got := larger.Arrived(); got["D/c"] == 0 || got["E/c"] == 0 || got["F/c"] != 0 {
		t.Errorf("packets of 1,500 bytes came out at %v, want D and E", got)
	}
	net.Send(sized(net.Labelled(set), Far4, 1501))
	awaitDrops(egress, set, sr.Drops{TooBig: 20, MaybeTooBig: 21})

	step(t, "a packet without DF is counted, and gets no error")
	egress.Await("each of those has had its error", func(r *status.Report) bool { return r.ICMPErrors.Routed == 4*4+41 })
	net.Send(Probe{From: net.Core, Labels: []sr.Label{gre}, To: Far4, Size: 1477, Flows: 5})
	awaitDrops(egress, gre, sr.Drops{TooBig: 9})

	step(t, "an exit's MTU changes")
	net.C.IP("link set dev f mtu 1400")
	egress.Await("the SID has the new MTU", func(r *status.Report) bool { return find(r, gre).MTU == 1400 })
	expectTooBig(t, net, toGRE[1], 1401, 1400)
	if got, want := sent(), (sr.ICMPErrors{Routed: 4*4 + 41 + 1}); got != want {
		t.Errorf("the errors are %+v, want %+v", got, want)
	}

	step(t, "C has no route to a sender, so the error goes on to the peer, which has one")
	net.F.Forward()
	net.Link(net.H.Port("f", "10.77.0.1/24", "2001:db8:77::1/64"), net.F.Port("h", "10.77.0.2/24", "2001:db8:77::2/64"))
	expectTooBig(t, net, toGRE[0], 1401, 1400, "-I 10.77.0.1")
	expectTooBig(t, net, toGRE[1], 1401, 1400, "-I 2001:db8:77::1")

	step(t, "traceroute shows C, whether the SID is on top or under C's node SID, and shows no label unless a key says so")
	net.P1.IP(fmt.Sprintf("route add 203.0.113.99 encap mpls %d via 10.3.1.3", gre))
	t.Cleanup(func() { net.P1.IP("route del 203.0.113.99") })
	trace := func() string {
		const traceroute = "traceroute -n -e -q 1 -w 30 "
		return net.P1.Shell(traceroute+"-m 1 203.0.113.99") + net.H.Shell(traceroute+"-f 3 -m 3 "+toVLAN[0]+";"+traceroute+"-f 3 -m 3 "+toVLAN[1])
	}
	hops := trace()
	contains(t, hops, "1 10.3.1.3", "3 10.3.1.3", "3 2001:db8:c1::c")
	decoded{hops}.lacks(t, "MPLS")
	egress.Reload(withDataplaneKey("icmp-show-labels = true"))
	stack := fmt.Sprintf("<MPLS:L=%d,E=0,S=0,T=1/L=%d,E=0,S=1,T=2>", NoPHPSID, vlan)
	contains(t, trace(), fmt.Sprintf("1 10.3.1.3 <MPLS:L=%d,E=0,S=1,T=1>", gre), "3 10.3.1.3 "+stack, "3 2001:db8:c1::c "+stack)

	step(t, "show, the metrics and check say so")
	contains(t, egress.Show("show"), "1400 dropped: 12 too big, 2 with expired TTL", "dropped: 20 too big, 21 too big for some next hops")
	contains(t, net.C.Run("curl", "-s", "127.0.0.1:9986/metrics"), `epe_icmp_errors_total{result="label-switched"} 2`,
		fmt.Sprintf(`epe_sid_dropped_packets_total{asn="4",kind="peer-node",label="%d",peer="%s",reason="too-big",vrf="default"} 12`, gre, PeerGRE))
	contains(t, egress.Show("check"), "p2 has MTU 1500, and policies push up to 8 bytes", "ip link set dev p2 mtu 1508")

	step(t, "one sender's flood is limited and leaves room for others, and so is the flood of many")
	for _, flood := range []struct{ flows, burst int }{{1, 20}, {400, 200}} {
		start, before := time.Now(), sent().Routed
		egress.Reload(withDataplaneKey("icmp-rate = 1"))
		probe := sized(net.Labelled(gre), Far4, 1500)
		probe.Flows = flood.flows
		send, _ := net.Sender(probe)
		for range 400 {
			net.Must(send())
		}
		if flood.flows == 1 {
			expectTooBig(t, net, toGRE[0], 1500, 1400)
		}
		egress.Reload(dataplaneConfig)
		expectTooBig(t, net, toGRE[0], 1500, 1400) // which is answered after all of the flood
		if got := int(sent().Routed - before); got < flood.burst || got > flood.burst+3+int(time.Since(start).Seconds()) {
			t.Errorf("400 packets from %d senders got %d errors in %s, want about %d", flood.flows, got, time.Since(start), flood.burst)
		}
	}

	step(t, "an error is routed in the VRF that the label leads to")
	v := net.Node("V")
	net.Watch(v)
	net.C.IP("link add red up type vrf table 7")
	net.Link(net.C.Port("v", "master red", "10.7.0.1/24", "2001:db8:7::1/64"), v.Port("c", "10.7.0.2/24", "2001:db8:7::2/64"))
	net.C.IP("route add 198.18.0.0/16 via 10.7.0.2 vrf red", "route add 2001:db8:ffff::/48 via 2001:db8:7::2 vrf red")
	net.C.Shell("ip -M route add 777 via inet 10.7.0.2 dev v")
	egress.Reload(strings.Replace(dataplaneConfig, "16052, 40001, 99", "777", 1))
	egress.Await("the binding SID leads into the VRF", func(r *status.Report) bool { return find(r, binding).MTU == 1500 })
	for _, to := range []string{Far4, Far6} {
		net.Send(sized(Probe{From: net.Core, Labels: []sr.Label{binding}}, to, 1501)).Expect("V/c") // as the error quotes it
	}
	if got := sent(); got.LabelSwitched != 2 || got.Failed != 0 {
		t.Errorf("the errors are %+v, and those in the VRF should have been routed", got)
	}
}
