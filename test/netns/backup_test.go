package netns

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func TestLostExitsForwardByTheirBackups(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.StartController()
	agent := net.C.Agent(EgressConfig).Launch()
	x := awaitExits(agent)
	net.X.AwaitLabels(x.all()...)

	step(t, "a link fails while bgpd is stopped: the adjacency goes by the peer's other link")
	net.C.Daemon("bgpd").Signal(syscall.SIGSTOP)
	net.F.IP("link set dev c1 down")
	awaitRoute(net.C, x.f1, "dev f2")
	net.Send(net.Labelled(x.f1)).Expect("F/c2")
	net.Send(net.Labelled(x.f)).Expect("F/c2")
	net.X.AwaitLabels(x.d, x.e, x.f, x.f2, x.set)
	net.C.Daemon("bgpd").Signal(syscall.SIGCONT)

	step(t, "its last link fails: another router of the same AS")
	net.F.IP("link set dev c2 down")
	net.X.AwaitLabels(x.d, x.e, x.set)
	for _, label := range []sr.Label{x.f, x.f1, x.f2, x.set} {
		net.Send(net.Labelled(label)).Expect("E/c")
	}

	step(t, "that router's session ends too: IP lookup, for both families")
	net.E.Configure("neighbor 2001:db8:ce::c shutdown")
	net.X.AwaitLabels(x.d)
	for _, label := range []sr.Label{x.e, x.f, x.f1, x.set} {
		net.Send(net.Labelled(label)).Expect("D/c")
		net.Send(Probe{From: net.Core, Labels: []sr.Label{label}, To: Far6, Flows: 10}).Expect("D/c")
	}
	contains(t, agent.Show("show"), "its BGP session is not established", "goes by lookup for another")
	refused(t, agent, []string{"release", itoa(x.e)}, "still forwards")
	refused(t, agent, []string{"release", itoa(x.d)}, "in use")

	step(t, "after backup-hold the routes go, and the labels stay reserved")
	agent.Reload(strings.Replace(EgressConfig, "[dataplane]", "[dataplane]\nbackup-hold = \"1s\"", 1))
	awaitRoute(net.C, x.e, "")
	awaitRoute(net.C, x.set, "")
	net.E.Configure("no neighbor 2001:db8:ce::c shutdown")
	net.F.IP("link set dev c1 up", "link set dev c2 up", "address replace 2001:db8:cf1::f/64 dev c1", "address replace 2001:db8:cf2::f/64 dev c2",
		"route replace "+Endpoint+" nexthop via 2001:db8:cf1::c nexthop via 2001:db8:cf2::c")
	if again := awaitExits(agent); again != x {
		t.Fatalf("the labels were %+v, and are %+v", x, again)
	}

	step(t, "the operator chooses: a named peer, lookup, or none, which has no B flag")
	agent.Reload(EgressConfig + `
[[peer]]
match = { asn = 2 }
backup = { address = "2001:db8:f::f" }
[[peer]]
match = { address = "2001:db8:ce::e" }
backup = "none"
[[peer]]
backup = "lookup"
`)
	net.Until("the controller sees no B flag on E", func() error {
		_, err := net.X.Try("sh", "-c", `gobgp global rib -a ls -j | grep -q '"backup":false'`)
		return err
	})
	net.F.IP("link set dev c1 down")
	agent.SID(LinkF1, status.Backup)
	net.Send(net.Labelled(x.f1)).Expect("D/c")
	net.D.IP("link set dev c down")
	agent.SID(PeerD, status.Backup)
	net.Send(net.Labelled(x.d)).Expect("F/c2")
	net.E.IP("link set dev c down")
	awaitRoute(net.C, x.e, "")
}

// relinkE makes the deleted link to E again. FRR can miss a link's deletion, and
// reset the session a moment after the new link is up. So the session ends first.
func relinkE(net *Reference, agent *Agent) {
	net.Helper()
	net.C.Vtysh("clear bgp " + PeerE)
	net.E.Vtysh("clear bgp 2001:db8:ce::c")
	agent.Await("E's session has ended", func(r *status.Report) bool {
		return slices.ContainsFunc(r.Peers, func(p status.Peer) bool {
			return p.Neighbor == PeerE && p.State != "Established" && p.State != "restarting"
		})
	})
	net.Link(net.ToE, net.AtE)
}

func TestSetsKeepTheirFlows(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	agent := net.C.Agent(EgressConfig + "[[set]]\nname = \"all\"\nlabel = 1000\nmembers = [{ asn = 2, weight = 2 }, {}]\n").Launch()
	flows := func(hops int, exits ...string) map[int]string {
		t.Helper()
		agent.Await("the set has its members", func(r *status.Report) bool { return len(find(r, 1000).NextHops) == hops })
		return net.Send(Probe{From: net.Core, Labels: []sr.Label{1000}, To: Far4, Flows: 1000}).Expect(exits...).Flows
	}
	onlyEMoved := func(before, after map[int]string) {
		t.Helper()
		for flow, was := range before {
			if now := after[flow]; now != was && now != "E/c" && was != "E/c" {
				t.Fatalf("flow %d moved from %s to %s", flow, was, now)
			}
		}
	}
	for _, change := range []struct{ leave, back func() }{
		{func() { net.E.Configure("neighbor 2001:db8:ce::c shutdown") }, func() { net.E.Configure("no neighbor 2001:db8:ce::c shutdown") }},
		{func() { net.C.IP("link del dev e") }, func() { relinkE(net, agent) }},
	} {
		whole := flows(4, "D/c", "E/c", "F/c1", "F/c2")
		change.leave()
		without := flows(3, "D/c", "F/c1", "F/c2")
		onlyEMoved(whole, without)
		change.back()
		onlyEMoved(without, flows(4, "D/c", "E/c", "F/c1", "F/c2"))
	}
}
