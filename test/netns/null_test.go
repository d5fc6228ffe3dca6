package netns

import (
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func TestExplicitNullUnderAPeeringSIDIsPopped(t *testing.T) {
	net := provider(t)
	jumboCore(net)
	egress := net.C.Agent(dataplaneConfig).Launch()
	vlan, bond, gre, set := egress.Label(PeerVLAN), egress.Label(PeerBond), egress.Label(PeerGRE), egress.Label("all")
	egress.Await("the set has its members", func(r *status.Report) bool { return len(find(r, set).NextHops) == 3 })
	nulls := map[string]sr.Label{Far4: sr.IPv4ExplicitNull, Far6: sr.IPv6ExplicitNull}

	step(t, "packets as large as each exit takes arrive bare, and are counted once, with their null")
	for _, exit := range []struct {
		label sr.Label
		mtu   int
		ports []string
	}{{vlan, 1500, []string{"D/c"}}, {bond, 1500, []string{"E/c"}}, {gre, 1476, []string{"F/c"}}, {set, 1476, []string{"D/c", "E/c", "F/c"}}} {
		for to, null := range nulls {
			net.Send(sized(net.Labelled(exit.label, null), to, exit.mtu)).Expect(exit.ports...)
		}
		want := sr.Count{Packets: 40, Bytes: uint64(40 * (8 + exit.mtu))}
		if sid := find(egress.Report(), exit.label); *sid.Count != want || *sid.Drops != (sr.Drops{}) {
			t.Errorf("%s has %+v and %+v, want %+v and no drops", sid.Peer, *sid.Count, *sid.Drops, want)
		}
	}

	step(t, "so do those of a headend, under each kind of node SID, and the null takes no room from the sender")
	var a headend
	var addresses []string
	for _, nodeSID := range []sr.Label{NodeSID, ExplicitNullSID, NoPHPSID} {
		addresses = append(addresses, a.policy(nodeSID, gre, sr.IPv6ExplicitNull)[1])
	}
	a.launch(net)
	for _, to := range addresses {
		net.Send(sized(net.Plain(to), to, 1476)).Expect("F/c")
		expectTooBig(t, net, to, 1477, 1476)
	}

	step(t, "other labels under a SID, and a null under a binding SID, go on")
	net.Watch(net.P2)
	net.Send(net.Labelled(bond, 77)).Expect("E/c 77")
	net.Send(net.Labelled(bond, 77, sr.IPv4ExplicitNull)).Expect("E/c 77 0")
	net.Send(net.Labelled(egress.Label("color 1 to 192.0.2.1"), sr.IPv4ExplicitNull)).Expect("P2/c 40001 99 0")

	step(t, "a rule leaves it for one peer")
	egress.Reload(dataplaneConfig + "[[peer]]\nmatch = { asn = 3 }\npop-explicit-null = false\n")
	net.Send(sized(net.Labelled(bond, sr.IPv6ExplicitNull), Far6, 1496)).Expect("E/c 2")
	net.Send(sized(net.Labelled(vlan, sr.IPv6ExplicitNull), Far6, 1500)).Expect("D/c")

	step(t, "the operator's own filters take the first priority, or the one that the kernel chooses")
	t.Cleanup(func() { net.C.Shell("tc qdisc del dev p1 clsact") })
	if HasTCX() {
		net.C.Shell("tc qdisc add dev p1 clsact")
	}
	contains(t, net.C.Shell(`tc filter add dev p1 ingress prio 1 protocol ip u32 match u32 0 0 action ok
		tc filter add dev p1 ingress protocol all u32 match u32 0 0 action ok
		tc filter show dev p1 ingress`), "pref 1 u32", "pref 49152 u32")
	net.Send(net.Labelled(vlan, sr.IPv4ExplicitNull)).Expect("D/c")

	step(t, "tcx comes before every filter; without it, check warns of one that the agent cannot get ahead of")
	net.C.Shell("tc filter add dev p1 ingress prio 2 protocol all u32 match u32 0 0 action ok")
	if HasTCX() {
		net.Send(net.Labelled(vlan, sr.IPv4ExplicitNull)).Expect("D/c")
		decoded{egress.Show("check")}.lacks(t, "tc filter")
	} else {
		contains(t, net.C.Shell("tc filter show dev p1 ingress"), "pref 30209 bpf")
		contains(t, egress.Show("check"), "the tc filter with priority 2 on p1 comes before the agent's")
	}

	step(t, "check warns of a program that is off or cannot run")
	egress.Rewrite("counters.enable = false\n" + dataplaneConfig)
	contains(t, egress.Show("check"), "the counting program is off", "get no ICMP errors")
	egress.Rewrite("counters.pin-dir = \"/tmp/epe-agent\"\n" + dataplaneConfig)
	contains(t, egress.Show("check"), "the counting program cannot run", "not on a BPF file system")
}
