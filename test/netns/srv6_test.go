package netns

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// The provider's SRv6 SIDs, which are plain routes of the kernel's. Those of C
// decapsulate, and send the packet to one peer.
const (
	endP1, endP2 = "fc00:51::1", "fc00:52::1"
	ipv4ToD      = "fc00:c::4d"
	ipv4ToE      = "fc00:c::4e"
	ipv6ToF      = "fc00:c::6f"
	specifiedSID = "fc00:a::100"
)

// addSRv6 gives each router a locator, which IS-IS announces, and its SIDs.
func addSRv6(net *Provider) {
	add := func(n *Node, object string, specs ...string) {
		for _, spec := range specs {
			n.IP(object + " add " + spec)
			n.Cleanup(func() { _, _ = n.Try(append([]string{"ip", object, "del"}, strings.Fields(spec)...)...) }) // the test may have
		}
	}
	for n, locator := range map[*Node]string{net.P1: "fc00:51::", net.P2: "fc00:52::", net.C: "fc00:c::"} {
		add(n, "address", locator+"ffff/48 dev lo")
	}
	add(net.P1, "route", endP1+" encap seg6local action End dev c")
	add(net.P2, "route", endP2+" encap seg6local action End dev c")
	add(net.C, "route", "100.64.0.4 via "+PeerVLAN, "100.64.0.5 via 198.51.100.6", "::/0 via 2001:db8:cf::f table 106",
		ipv4ToD+" encap seg6local action End.DX4 nh4 100.64.0.4 dev p1",
		ipv4ToE+" encap seg6local action End.DX4 nh4 100.64.0.5 dev p1",
		ipv6ToF+" encap seg6local action End.DT6 table 106 dev p1")
	net.A.AwaitRoute(endP1, "p1")
	net.A.AwaitRoute(endP2, "p2")
	net.P1.AwaitRoute(ipv4ToD, "c")
	net.P2.AwaitRoute(ipv4ToD, "c")
}

// awaitPing waits until ping, whether or not it succeeds, prints some text.
func awaitPing(n *Node, want string, args ...string) {
	n.Helper()
	n.Until("ping says "+want, func() error {
		if out, _ := n.Try(append([]string{"ping", "-n", "-c1", "-W1"}, args...)...); !strings.Contains(out, want) {
			return fmt.Errorf("it says:\n%s", out)
		}
		return nil
	})
}

// awaitSplit waits until the flows of a probe are shared by two exits at about 3 to 1.
func awaitSplit(net *Provider, probe Probe, heavy, light string) {
	net.Helper()
	probe.Flows = 400
	if exits := net.Send(probe).Expect(heavy, light).Exits(); exits[light] < 60 || exits[light] > 140 {
		net.Fatalf("the weights are 3 and 1, and the flows went %v", exits)
	}
}

func TestSRv6PoliciesCarryTraffic(t *testing.T) {
	net := provider(t)
	net.StartController4()
	egress := net.C.Agent(ProviderEgressConfig + "[sbfd]\nreflect = true\n").Launch()
	addSRv6(net)
	t.Cleanup(func() { net.H.IP("route flush cache") })
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(net.A.Try("sh", "-c", "ip -6 rule; ip -6 route show table 20900; ip nexthop show protocol 209"))
		}
	})
	config := fmt.Sprintf(`
node.headend-address = "2001:db8:a::a"
dataplane.core-interfaces = ["p1", "p2"]
controller = [{ address = "10.0.1.100", accept-policies = true, export = ["policy-state"] }]
sbfd.probe = [{ color = 1, exit = true, interval = "500ms", multiplier = 6, hold-down = 0 }]
steer = [{ prefixes = ["203.0.113.0/24"], color = 1, endpoint = "192.0.2.3" }, { prefixes = ["fc00::/16"], color = 2, endpoint = %[1]q }]

[[policy]]
color = 1
endpoint = "192.0.2.3"
path = [
  { preference = 200, list = [
    { weight = 3, segments = [%[2]q, { type = "I", node = %[1]q, sid = %[3]q }] },
    { weight = 1, segments = [{ type = "K", local = "2001:db8:a2::a", remote = "2001:db8:a2::2", sid = %[4]q }, %[5]q] },
  ] },
  { preference = 100, segments = [%[6]d, %[7]d] },
]

[srv6]
enable = true
source = "2001:db8:a::a"
locator = "fc00:a::/48"
`, Endpoint, endP1, ipv4ToE, endP2, ipv4ToD, NodeSID, egress.Label(PeerGRE))
	agent, atP1 := net.A.Agent(config).Launch(), net.P1.Capture()
	plain4, plain6 := net.Plain(Far4), net.Plain(Far6)
	listsUp := func(want int) {
		t.Helper()
		agent.Await(fmt.Sprint(want, " SRv6 lists of policy 1 are valid"), func(r *status.Report) bool {
			return len(r.Policies) > 0 && len(slices.DeleteFunc(r.Policies[0].Paths[0].Lists, func(l status.List) bool { return l.Reason != "" })) == want
		})
	}

	step(t, "lists from the file carry IPv4 by weight, and a controller's list carries IPv6")
	listsUp(2)
	dynamicSID := awaitPolicy(agent, 1, status.PolicyUp, 200).SRv6BindingSID
	awaitSplit(net, plain4, "E/c", "D/c")
	net.X.AnnounceRoute(Far6Prefix, Endpoint, 2)
	path := []string{"-headend", "192.0.2.1", "-endpoint", Endpoint, "-color", "2"}
	net.X.AnnouncePolicy(append(path, "-binding-sid", specifiedSID, endP1+"/"+ipv6ToF)...)
	agent.Await("both of its prefixes are steered", func(r *status.Report) bool { return len(r.Policies) == 2 && r.Policies[1].Prefixes == 2 })
	net.Send(plain6).Expect("F/c")

	step(t, "GoBGP reads the reports")
	const bindingSID, structure = "srv6_binding_sids[{endpoint_behavior{endpoint_behavior=14} flags{allocated} sid=", " sid_structure{local_block=32 local_func="
	net.X.AwaitLinkState("IPv6 ROUTER ID: 2001:db8:a::a} ENDPOINT: "+Endpoint+" COLOR: 2 ", "flags{active evaluated provisioned transit_eligible valid_sid_list}",
		"flags{computed explicit resolved srv6 verified} segments[{endpoint_behavior{endpoint_behavior=1} ", "segment_type=2 sid="+endP1+structure+"80 local_node=16}}",
		bindingSID+specifiedSID+structure+"80 local_node=16} specified_sid="+specifiedSID+"}]")
	net.X.AwaitLinkState("COLOR: 1 ", "flags{active ", bindingSID+dynamicSID.String()+structure+"16 local_node=16} specified_sid=::}]")

	step(t, "check says how to announce the locator, and what MTU the core needs")
	out := agent.Show("check")
	contains(t, out, "p1 has MTU 1500, and policies push up to 80 bytes of SRv6 headers", "ip link set dev p1 mtu 1580", "seg6_flowlabel=1")
	fix := out[max(strings.Index(out, "    ipv6 prefix-list"), 0):]
	net.A.VtyshIn("isisd", append([]string{"configure terminal"}, strings.Split(fix, "\n")[:7]...)...)
	net.P1.AwaitRoute(specifiedSID, "a")
	if out := agent.Show("check"); strings.Contains(out, "locator") {
		t.Fatal(out)
	}

	step(t, "binding SIDs work from the core, and for nobody else")
	via := func(from *Port, sid netip.Addr) Probe {
		return Probe{From: from, SIDs: []netip.Addr{sid, netip.MustParseAddr(Server6)}, To: Far4, Flows: 20}
	}
	outsider := net.Send(via(net.Access, netip.MustParseAddr(specifiedSID)))
	net.Send(via(net.Upstream, netip.MustParseAddr(specifiedSID))).Expect("F/c")
	if count := agent.SID("color 2 to "+Endpoint, status.Primary).Count; len(outsider.Arrived()) > 0 || count.Packets != 20 {
		t.Fatalf("an outsider's packets came out at %v, and the count is %+v", outsider.Arrived(), count)
	}

	step(t, "senders hear of packets that are too big here or further on, or that expire in the core")
	awaitPing(net.H, "1420", "-M", "do", "-s", "1472", Server4)
	awaitPing(net.H, "1420", "-M", "do", "-s", "1452", Server6)
	net.P1.IP("route add " + ipv6ToF + " via 2001:db8:c1::c mtu lock 1400")
	awaitPing(net.H, "1320", "-M", "do", "-s", "1352", Server6)
	net.P1.IP("route del " + ipv6ToF)
	awaitPing(net.H, "Time exceeded", "-t", "2", Server6)
	net.Send(Probe{From: net.Access, To: Far4, Size: 1500})
	agent.AwaitProblem("SRv6 packets of 1580 bytes are dropped at the link p1 or p2, which has MTU 1500")

	step(t, "the reduced form carries the same traffic, and tshark reads both")
	net.A.Sysctl("ipv4/nexthop_compat_mode", 0) // or a change of a group would look like a write of its routes
	written := watchRoutes(net.A)
	agent.Reload(config + "reduced = true\n")
	net.Send(plain4).Exits()
	net.Send(plain6).Expect("F/c")
	// Linux's End changes the destination and Segments Left in the captured copy too.
	headers := net.P1.Run("tshark", "-n", "-r", atP1(), "-Y", "udp.port == 9 && ipv6.routing", "-T", "fields",
		"-e", "ipv6.routing.type", "-e", "ipv6.routing.srh.last_entry", "-e", "ipv6.routing.srh.addr", "-e", "ipv6.routing.nxt", "-e", "ipv6.src")
	contains(t, headers, "4 1 "+ipv4ToE+","+endP1+" 4 2001:db8:a::a", "4 1 "+ipv6ToF+","+endP1+" 41 2001:db8:a::a,",
		"4 0 "+ipv4ToE+" 4 2001:db8:a::a", "4 0 "+ipv6ToF+" 41 2001:db8:a::a,")

	step(t, "a probe finds a last SID that has gone")
	net.C.IP("route del " + ipv4ToD)
	listsUp(1)
	net.Send(plain4).Expect("E/c")

	step(t, "when the IGP withdraws a first SID, no steered prefix takes its place, even with the agent stopped")
	agent.Process.Signal(syscall.SIGSTOP)
	net.P1.IP("address del fc00:51::ffff/48 dev lo")
	net.Until("A has no route to P1's SID", func() error {
		if route, err := net.A.Try("ip", "route", "get", endP1); err == nil {
			return fmt.Errorf("it has %s", route)
		}
		return nil
	})
	contains(t, net.A.Run("ip", "route", "get", "fibmatch", "fc00:51::2"), "fc00::/16")
	agent.Process.Signal(syscall.SIGCONT)

	step(t, "the policy fails over to its MPLS path and back, and none of its prefixes is written")
	label := awaitPolicy(agent, 1, status.PolicyUp, 100).BindingSID
	net.Send(plain4).Expect("F/c")
	net.Send(Probe{From: net.Upstream, Labels: []sr.Label{label}, To: Far4}).Expect("F/c")
	awaitPolicy(agent, 2, status.PolicyDown, 0)
	awaitPolicies(agent, "starts with SID "+endP1+", which is in fc00::/16, a prefix that this router steers")
	net.Send(plain6).Expect("D/c")
	net.P1.IP("address add fc00:51::ffff/48 dev lo")
	if again := awaitPolicy(agent, 1, status.PolicyUp, 200).SRv6BindingSID; again != dynamicSID {
		t.Fatalf("the binding SID was %s, and is %s", dynamicSID, again)
	}
	net.Send(plain4).Expect("E/c")
	net.Send(Probe{From: net.Upstream, Labels: []sr.Label{label}, To: Far4}).Expect("F/c")
	if routes := slices.DeleteFunc(written(), func(line string) bool { return !strings.Contains(line, "203.0.113.0/24") }); len(routes) > 0 {
		t.Fatalf("these routes were written: %q", routes)
	}

	step(t, "a binding SID stays reserved until it is released, and cleanup leaves nothing")
	awaitPolicy(agent, 2, status.PolicyUp, 100)
	refused(t, agent, []string{"release", specifiedSID}, "SID "+specifiedSID+" is in use")
	net.X.AnnouncePolicy(append(path, "-withdraw")...)
	agent.SID("color 2 to "+Endpoint, status.Reserved)
	contains(t, agent.Show("release", specifiedSID), "SID "+specifiedSID+" is free")
	agent.Process.Stop(syscall.SIGKILL)
	agent.Show("cleanup")
	if left := net.A.Shell("ip -6 rule | grep 209 || true; ip -6 route show table all proto 209; ip sr tunsrc show"); left != "tunsrc addr ::\n" {
		t.Fatalf("this is left:\n%s", left)
	}
}

// The guest's kernel has MPLS, so its settings are hidden from the agent, and the
// namespace's MPLS table is left with no room for a label. S sends its own traffic.
func TestSRv6WorksWithoutMPLS(t *testing.T) {
	t.Parallel()
	lab := New(t)
	s, r := lab.Node("S"), lab.Node("R", Far6+"/128")
	lab.Link(s.Port("r", "2001:db8:1::1/64"), r.Port("s", "2001:db8:1::2/64"))
	r.Forward()
	r.IP("route add fc00:2::6 encap seg6local action End.DT6 table local dev s")
	s.IP("route add ::/0 via 2001:db8:1::2")
	agent := s.Agent(`
node = { asn = 64500, router-id = "192.0.2.1" }
dataplane.core-interfaces = ["r"]
counters.enable = false
srv6 = { enable = true, reduced = true, locator = "fc00:1::/64" }
policy = [{ color = 1, endpoint = "::", path = [{ segments = ["fc00:2::6"] }] }]
steer = [{ prefixes = ["` + Far6Prefix + `"], color = 1, endpoint = "::" }]
[frr]
enable = false
`)
	withoutMPLS := func(command string) []string {
		return []string{"unshare", "-m", "sh", "-ec", "mount -t tmpfs none /proc/sys/net/mpls; exec epe-agent --config config.toml " + command}
	}
	agent.Process = s.Start(withoutMPLS("run")...)

	step(t, "the default route is not enough for a first SID, nor is a SID of its own")
	awaitPolicy(agent, 1, status.PolicyDown, 0)
	awaitPolicies(agent, "which has only the default route")

	s.IP("route add fc00:2::6 encap seg6local action End dev r")
	awaitPolicies(agent, "which is one of this router's own SIDs")
	s.IP("route del fc00:2::6")

	step(t, "with a route of its own it carries traffic, and nothing asks for MPLS")
	s.IP("route add fc00:2::/48 via 2001:db8:1::2")
	agent.Await("the prefix is steered", func(r *status.Report) bool { return r.Policies[0].Prefixes == 1 })
	capture := r.Capture()
	awaitPing(s, "1 received", Far6)
	awaitBytes(r, capture, "\x29\x40"+string(netip.MustParseAddr("2001:db8:1::1").AsSlice())+string(netip.MustParseAddr("fc00:2::6").AsSlice())) // IPv6 in IPv6
	s.Run(withoutMPLS("check")...)
	if report := agent.Report(); len(report.Faults)+len(report.Warnings) > 0 || s.Setting("mpls/platform_labels") != "0" {
		t.Errorf("the faults are %q, and the warnings %q", report.Faults, report.Warnings)
	}

	step(t, "a router that forwards only IPv4 would lose it, so the list is not used there")
	s.Sysctl("ipv4/ip_forward", 1)
	agent.AwaitProblem("IPv6 forwarding is off")
	awaitPolicy(agent, 1, status.PolicyDown, 0)
	s.Sysctl("ipv6/conf/all/forwarding", 1)
	agent.SID("color 1 to ::", status.Primary)

	step(t, "the binding SID goes with its link, and comes back")
	r.Sysctl("ipv6/conf/s/keep_addr_on_down", 1)
	r.IP("link set s down")
	agent.SID("color 1 to ::", status.Down)
	r.IP("link set s up", "route replace fc00:2::6 encap seg6local action End.DT6 table local dev s")
	agent.SID("color 1 to ::", status.Primary)
	awaitPing(s, "1 received", Far6)
}
