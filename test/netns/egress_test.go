package netns

import (
	"math"
	"strings"
	"testing"

	"epe-agent/internal/status"
)

const everyFeature = `
[dataplane]
core-interfaces = ["core"]

[[controller]]
address = "10.0.3.100"

[[link]]
interface = "d"
name = "to-transit"
bandwidth = "40G"
te-metric = 20
admin-group = 0x11
srlg = [7, 9]

[[peer]]
match = { address = "2001:0DB8:00CD::000D" }
label = 1012
weight = 9

[[peer]]
match = { address = "2001:db8:f::f" }
index = 52
adjacency-labels = { f1 = 1032, f2 = 1042 }

[[set]]
name = "as3"
label = 1060
members = [{ address = "2001:db8:ce::e", weight = 3 }, { asn = "AS3" }]

[[set]]
name = "wide"
label = 1070
weights = "bandwidth"
members = [{ asn = 2 }, { address = "2001:db8:ce::e" }, { address = "2001:db8:f::f", link = "f2" }]
`

func share(t *testing.T, f *Flight, want float64, exits ...string) {
	t.Helper()
	got := 0.0
	for _, exit := range exits {
		got += float64(f.Exits()[exit]) / float64(f.Sent)
	}
	// The hash has no seed, so this is the same on every run.
	if math.Abs(got-want) > 0.04 {
		t.Fatalf("%v got %.3f of the flows, want %.3f: %v", exits, got, want, f.Exits())
	}
}

func TestEachLabelLeavesByItsExit(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	capture := net.X.Capture()
	net.StartController()
	agent := net.C.Agent(everyFeature).Launch()
	x := awaitExits(agent)
	if want := (exits{d: 1012, e: 80000, f: 16052, f1: 1032, f2: 1042, set: 1060}); x != want {
		t.Fatalf("the labels are %+v, want %+v", x, want)
	}

	step(t, "IPv4 and IPv6 leave by the label's exit, though BGP's best path is D")
	for _, to := range []string{Far4, Far6} {
		send := func(p Probe) *Flight { p.To = to; return net.Send(p) }
		send(net.Labelled(x.d)).Expect("D/c")
		send(net.Labelled(x.e)).Expect("E/c")
		send(net.Labelled(x.f)).Expect("F/c1", "F/c2")
		send(net.Labelled(x.f1)).Expect("F/c1")
		send(net.Labelled(x.f2)).Expect("F/c2")
	}
	net.Send(net.Labelled(0, x.e)).Expect("E/c")
	net.Send(net.Labelled(x.e, 777)).Expect("E/c 777")

	step(t, "sets split by weight, and by bandwidth")
	set := net.Send(Probe{From: net.Core, Labels: net.Labelled(x.set).Labels, To: Far4, Flows: 2000}).Expect("E/c", "F/c1", "F/c2")
	share(t, set, 0.75, "E/c")
	wide := net.Send(Probe{From: net.Core, Labels: net.Labelled(1070).Labels, To: Far6, Flows: 2000}).Expect("D/c", "E/c", "F/c2")
	share(t, wide, 40.0/60, "D/c") // a veth says that it has 10G

	step(t, "ip -M route lists a set, a policy whose weights need many slots, and the routes after them")
	agent.Reload(everyFeature + "[[policy]]\ncolor = 1\nendpoint = \"::\"\npath = [{ binding-sid = 2000, list = [" +
		"{ weight = 997, segments = [1012, 77, 78] }, { weight = 1009, segments = [1032, 79] }] }]\n")
	awaitRoute(net.C, x.set, PeerE)
	awaitRoute(net.C, 2000, "as to 77/78")
	awaitRoute(net.C, x.e, PeerE)

	step(t, "MPLS input is on toward the core only")
	for link, want := range map[string]string{"core": "1", "lo": "1", "d": "0", "e": "0", "f1": "0", "x": "0"} {
		if got := net.C.Setting("mpls/conf/" + link + "/input"); got != want {
			t.Errorf("MPLS input on %s is %s, want %s", link, got, want)
		}
	}

	step(t, "a multihop peer follows its route, and is no exit behind the core or a default route")
	agent.Await("the controller has it all", func(r *status.Report) bool { return r.Controllers[0].Sent == 6 })
	net.C.IP("route replace " + PeerF + " via 2001:db8:cf2::f")
	agent.SID(LinkF1, status.Backup)
	net.Send(net.Labelled(x.f)).Expect("F/c2")
	net.C.IP("route add default via 2001:db8:cf2::f", "route del "+PeerF)
	agent.SID(PeerF, status.Backup)
	contains(t, agent.Show("show", "peers"), "reached only by a default route", "it is iBGP", "transit D")
	net.C.IP("route add " + PeerF + " via 2001:db8:ac::a")
	agent.Await("F is behind the core", func(r *status.Report) bool {
		return find(r, x.f).Reason == "it is reached only through the core, so it is no exit of this router"
	})

	step(t, "measured load is advertised when that is switched on")
	stream := net.Stream(net.Labelled(x.d))
	agent.Reload(everyFeature + "[load]\nadvertise = true\ninterval = 1\n")
	file := awaitBytes(net.X, capture, "\x04\x60\x00\x04") // TLV 1120
	stream().Expect("D/c")

	step(t, "tshark reads what was sent")
	sent := tshark(t, net.X, file, "ip.src == 10.0.3.3")
	sent.expect(t, "nlri_node.protocol_id=7", "tlv.autonomous_system.id=1", "tlv.bgp_router_id.id=192.0.2.3",
		"tlv.autonomous_system.id=2", "tlv.bgp_router_id.id=192.0.2.4",
		"nlri_ipv6_interface_address=2001:db8:cd::c", "nlri_ipv6_neighbor_address="+PeerD,
		"tlv.administrative_group_color_value=17", "type=1089", "bandwidth_value=40000", "tlv.te_default_metric_value=0x00000014",
		"tlv.shared_risk_link_group_value=0x00000007", "tlv.shared_risk_link_group_value=0x00000009", "tlv.link_name_attribute_value=to-transit",
		"type=1101", "sr.tlv.peer.sid.flags=0xf0", "sr.tlv.peer.sid.weight=9", "sr.tlv.peer.sid.label=1012",
		"type=1119", "type=1120").lacks(t, "utilized_bandwidth_value=0 ")
	sent.expect(t, "nlri_ipv6_neighbor_address="+PeerE, "type=1089", "bandwidth_value=10000", "type=1101", "sr.tlv.peer.sid.label=80000",
		"type=1103", "sr.tlv.peer.sid.weight=3", "sr.tlv.peer.sid.label=1060",
		"type=1103", "sr.tlv.peer.sid.weight=64", "sr.tlv.peer.sid.label=1070")
	sent.expect(t, "nlri_ipv6_neighbor_address="+PeerF, "bandwidth_value=20000", "type=1101", "sr.tlv.peer.sid.flags=0x30", "sr.tlv.peer.sid.index=52")
	sent.expect(t, "nlri_type=1", "sr.tlv.capabilities.range_size=8000", "sr.tlv.capabilities.sid.label=16000")
	sent.expect(t, "type=258", "nlri_ipv6_interface_address=2001:db8:cf1::c", "nlri_ipv6_neighbor_address=2001:db8:cf1::f",
		"type=1102", "sr.tlv.peer.sid.label=1032").lacks(t, "type=1099", "type=1101", "type=1103")
	sent.expect(t, "nlri_ipv6_neighbor_address=2001:db8:cf2::f", "type=1102", "sr.tlv.peer.sid.label=1042", "type=1103", "sr.tlv.peer.sid.label=1070")
	contains(t, strings.Join(sent, ""), endOfRIB)
}

func TestAMultihopExitFollowsANextHopGroupThatIsOnlyAnID(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.C.Sysctl("ipv4/nexthop_compat_mode", 0)
	net.C.IP("nexthop add id 901 via 2001:db8:cf1::f dev f1", "nexthop add id 902 via 2001:db8:cf2::f dev f2",
		"nexthop add id 900 group 901/902", "route add "+PeerF+" nhid 900 metric 1")
	agent := net.C.Agent(EgressConfig).Launch()
	x := awaitExits(agent)
	net.Send(net.Labelled(x.f)).Expect("F/c1", "F/c2")

	net.C.IP("route replace " + PeerF + " nhid 902 metric 1") // zebra would undo a change to the group itself
	agent.Await("the SID has one next hop", func(r *status.Report) bool { return len(find(r, x.f).NextHops) == 1 })
	net.Send(net.Labelled(x.f)).Expect("F/c2")
}
