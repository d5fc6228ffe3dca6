package netns

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

const sessionsConfig = `
[dataplane]
core-interfaces = ["core"]

[[controller]]
address = "10.0.0.100"

[[peer]]
match = { asn = "64086.59905", interface = "ix" }
label = 4200
`

// C is member AS 65001 of confederation 64500, with a neighbor of every kind.
func TestEveryKindOfSession(t *testing.T) {
	t.Parallel()
	lab := New(t)
	c, x, lan := lab.Node("C"), lab.Node("X"), lab.Node("LAN")
	p, q, r, m, red, blue := lab.Node("P"), lab.Node("Q"), lab.Node("R"), lab.Node("M"), lab.Node("Red"), lab.Node("Blue")
	c.Forward()
	c.IP("link add red up type vrf table 10", "link add blue up type vrf table 20")
	lan.IP("link add lan up type bridge")
	core := lab.Link(x.Port("c", "10.0.0.100/24"), c.Port("core", "10.0.0.3/24"))
	lab.Link(c.Port("dual", "10.1.0.1/30", "2001:db8:1::1/64"), p.Port("dual", "10.1.0.2/30", "2001:db8:1::2/64"))
	lab.Link(c.Port("u1"), p.Port("u1"))
	lab.Link(c.Port("u2"), p.Port("u2"))
	lab.Link(c.Port("ix", "10.2.0.1/24"), lan.Port("pc", "master lan"))
	lab.Link(q.Port("ix", "10.2.0.2/24"), lan.Port("pq", "master lan"))
	lab.Link(r.Port("ix", "10.2.0.3/24"), lan.Port("pr", "master lan"))
	c.IP("link add name ll type veth peer name ll netns "+q.Namespace, "link set dev ll addrgenmode none", "link set dev ll up", "address add fe80::1/64 dev ll")
	q.IP("link set dev ll addrgenmode none", "link set dev ll up", "address add fe80::2/64 dev ll")
	lab.Link(c.Port("las", "10.3.0.1/30"), r.Port("las", "10.3.0.2/30"))
	lab.Link(c.Port("member", "10.4.0.1/30"), m.Port("member", "10.4.0.2/30"))
	lab.Link(c.Port("vr", "master red", "10.9.0.1/30"), red.Port("c", "10.9.0.2/30"))
	lab.Link(c.Port("vb", "master blue", "10.9.0.1/30"), blue.Port("c", "10.9.0.2/30"))
	c.IP("route add 203.0.113.0/24 via 10.9.0.2 vrf red")
	lab.Watch(p, q, r, m, red, blue)
	capture := x.Capture()

	step(t, "the agent starts before FRR")
	x.GoBGP(65001, "192.0.2.100", GoBGPNeighbor("10.0.0.3", 65001, "", "ls"))
	agent := c.Agent(sessionsConfig).Launch()
	agent.AwaitProblem("waiting for FRR")

	instance := "65001"
	if !strings.Contains(c.Run("bgpd", "--version"), "version 8.") {
		instance += " as-notation dot"
	}
	c.FRR(BGP(instance, "192.0.2.3") + " bgp confederation identifier 64500\n bgp confederation peers 65002\n" +
		Passive("10.1.0.2", 64501) + Passive("2001:db8:1::2", 64501) + Passive("u1", "interface") + Passive("u2", "interface") +
		Passive("10.2.0.2", 4200000001) + Passive("fe80::2", 4200000001, "interface ll") +
		" neighbor DYN peer-group\n neighbor DYN remote-as external\n bgp listen range 10.2.0.3/32 peer-group DYN\n" +
		Passive("10.3.0.2", 64503, "local-as 64999") + Passive("10.4.0.2", 65002) + "exit\n" +
		BGP("65001 vrf red", "10.9.0.1") + Passive("10.9.0.2", "external") + "exit\n" +
		BGP("65001 vrf blue", "10.9.0.1") + Passive("10.9.0.2", "external"))
	p.FRR(BGP(64501, "192.0.2.11") + " bgp graceful-restart\n" + Neighbor("10.1.0.1", 64500) + Neighbor("2001:db8:1::1", 64500) +
		Neighbor("u1", "interface") + Neighbor("u2", "interface"))
	q.FRR(BGP(4200000001, "192.0.2.12") + Neighbor("10.2.0.1", 64500))
	// FRR 8.4 never dials a link-local neighbor, so GoBGP does it for Q.
	q.GoBGP(4200000001, "192.0.2.12", "port = -1\n[[neighbors]]\nconfig = { neighbor-address = \"fe80::1%ll\", peer-as = 64500 }\n"+
		"timers.config = { connect-retry = 1 }\nafi-safis = [{ config = { afi-safi-name = \"ipv4-unicast\" } }]\n")
	r.FRR(BGP(64503, "192.0.2.13") + Neighbor("10.2.0.1", "external") + Neighbor("10.3.0.1", 64999))
	m.FRR(BGP(65002, "192.0.2.14") + " bgp confederation identifier 64500\n bgp confederation peers 65001\n" + Neighbor("10.4.0.1", 65001))
	red.FRR(BGP(64510, "192.0.2.99") + Neighbor("10.9.0.1", 65001))
	blue.FRR(BGP(64511, "192.0.2.99") + Neighbor("10.9.0.1", 65001))
	c.AwaitSessions(11)
	running := c.Vtysh("show running-config")

	inVRF := func(vrf string, asn sr.ASN, state string) (label sr.Label) {
		t.Helper()
		agent.Await(vrf+" has its SID", func(r *status.Report) bool {
			at := slices.IndexFunc(r.SIDs, func(s status.SID) bool { return s.VRF == vrf && s.ASN == asn && s.State == state })
			if at >= 0 {
				label = r.SIDs[at].Label
			}
			return at >= 0
		})
		return label
	}
	send := func(label sr.Label, to string) *Flight {
		return lab.Send(Probe{From: core, Labels: []sr.Label{label}, To: to, Flows: 10})
	}
	step(t, "every session has a label of its own, that leads to its peer")
	toRed, toBlue := inVRF("red", 64510, status.Primary), inVRF("blue", 64511, status.Primary)
	exits := map[sr.Label]string{toRed: "Red/c", toBlue: "Blue/c"}
	for peer, exit := range map[string]string{
		"10.1.0.2": "P/dual", "2001:db8:1::2": "P/dual", "u1": "P/u1", "u2": "P/u2", "10.2.0.2": "Q/ix", "10.2.0.3": "R/ix",
		"fe80::2%ll": "Q/ll", "10.3.0.2": "R/las", "10.4.0.2": "M/member",
	} {
		exits[agent.Label(peer)] = exit
	}
	if len(exits) != 11 || exits[4200] != "Q/ix" {
		t.Fatalf("the labels are %v", exits)
	}
	for label, exit := range exits {
		send(label, Far4).Expect(exit)
		send(label, Far6).Expect(exit)
	}
	step(t, "two peers on one LAN are counted apart")
	send(4200, Far4).Expect("Q/ix")
	if toQ, toR := agent.SID("10.2.0.2", status.Primary), agent.SID("10.2.0.3", status.Primary); toQ.Count.Packets != 30 || toR.Count.Packets != 20 {
		t.Errorf("the counts are %v and %v, want 30 and 20 packets", toQ.Count, toR.Count)
	}
	awaitSent := func(n int) {
		t.Helper()
		agent.Await("the controller has every NLRI", func(r *status.Report) bool { return r.Controllers[0].Sent == n })
	}
	awaitSent(11)
	const fromC, withdrawal, local = "ip.src == 10.0.0.3", "update.path_attribute.type_code=15", "tlv.autonomous_system.id=64500"
	sent := tshark(t, x, awaitBytes(x, capture, "\xc0\x00\x02\x0e\x02\x05\x00\x04\x00\x00\xfd\xea"), fromC) // M's router ID, then TLV 517 with 65002
	sent.expect(t, local, "tlv.bgp_router_id.id=192.0.2.3", "type=517", "tlv.autonomous_system.id=64503", "nlri_ipv4_neighbor_address=10.3.0.2")
	sent.expect(t, local, "type=517", local, "tlv.bgp_router_id.id=192.0.2.14", "type=517", "nlri_ipv4_neighbor_address=10.4.0.2")
	sent.expect(t, "tlv.autonomous_system.id=4200000001", "type=258").lacks(t, "nlri_ipv6")
	sent.expect(t, local, "tlv.bgp_router_id.id=192.0.2.3", "tlv.autonomous_system.id=64510", "nlri_ipv4_neighbor_address=10.9.0.2")
	if c.Vtysh("show running-config") != running {
		t.Error("FRR's configuration has changed")
	}

	// A bgpd that has just started may reset an unnumbered session, which is then
	// rightly withdrawn. So these two steps each have a capture of their own.
	step(t, "withdrawing one of two NLRIs that differ only in TLV 258, or only in remote AS, leaves the other")
	kept := sent.expect(t, "sr.tlv.peer.sid.label="+itoa(agent.Label("u2")))[0]
	capture = x.Capture()
	c.Vtysh("configure terminal", "router bgp "+instance, "neighbor u1 shutdown")
	blue.Daemon("bgpd").Stop(syscall.SIGTERM)
	awaitSent(9)
	awaitBytes(x, capture, "\x02\x00\x00\x04\x00\x00\xfb\xf5")                                                    // TLV 512 with 64501
	withdrawn := tshark(t, x, awaitBytes(x, capture, "\x02\x00\x00\x04\x00\x00\xfb\xff"), fromC).with(withdrawal) // and with 64511
	withdrawn.expect(t, "tlv.autonomous_system.id=64511")
	withdrawn.expect(t, "tlv.autonomous_system.id=64501", "type=258").lacks(t, word(kept, "nlri_link_local_identifier"))
	withdrawn.lacks(t, "id=64510", "10.1.0.2")

	step(t, "a peer in graceful restart keeps its SID")
	restarting := func(r *status.Report) int {
		return len(slices.DeleteFunc(r.Peers, func(p status.Peer) bool { return p.State != "restarting" }))
	}
	toP := agent.Label("10.1.0.2")
	capture = x.Capture()
	p.Daemon("bgpd").Stop(syscall.SIGKILL)
	report := agent.Await("P is restarting", func(r *status.Report) bool { return restarting(r) == 3 })
	if sid := find(report, toP); sid.State != status.Primary || len(sid.Told) != 1 {
		t.Fatalf("in graceful restart, the SID is %+v", sid)
	}
	send(toP, Far4).Expect("P/dual")
	p.StartBGP()
	c.AwaitSessions(9)
	agent.Await("P is back", func(r *status.Report) bool { return restarting(r) == 0 })
	tshark(t, x, capture(), fromC).with(withdrawal).lacks(t, "10.1.0.2")

	step(t, "with no router of its AS left, a label falls to a lookup in its own VRF")
	red.Configure("neighbor 10.9.0.1 shutdown")
	inVRF("red", 64510, status.Backup)
	send(toRed, Far4).Expect("Red/c")
	red.Configure("no neighbor 10.9.0.1 shutdown")
	inVRF("red", 64510, status.Primary)

	step(t, "a peer that returns in another AS has a new label; here its NLRI is then red's, until its VRF has an Instance-ID")
	blue.Write("bgpd.conf", BGP(64510, "192.0.2.99")+Neighbor("10.9.0.1", 65001))
	blue.StartBGP()
	if label := inVRF("blue", 64510, status.Primary); exits[label] != "" {
		t.Fatalf("it has label %d, which led to %s", label, exits[label])
	}
	agent.AwaitProblem("its NLRI is the same")
	awaitSent(9)
	agent.Reload(sessionsConfig + "[node]\nvrf-instance-ids = { blue = 2 }\n")
	awaitSent(10)
}
