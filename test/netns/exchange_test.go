package netns

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"epe-agent/internal/status"
)

const (
	memberM  = "198.51.100.150"
	memberN  = "198.51.100.160"
	memberN6 = "2001:db8:1f::160"
)

// addExchange puts A and C on a LAN with two members, and a route server S that is also its switch.
func addExchange(net *Provider) (m, n *Node) {
	s, m, n := net.Node("S"), net.Node("M"), net.Node("N")
	s.IP("link add ix type bridge", "address add 198.51.100.254/25 dev ix", "link set ix up")
	for _, port := range []*Port{
		net.A.Port("ix", "198.51.100.129/25", "2001:db8:1f::129/64"), net.C.Port("ix", "198.51.100.131/25", "2001:db8:1f::131/64"),
		m.Port("ix", memberM+"/25"), n.Port("ix", memberN+"/25", memberN6+"/64"),
	} {
		net.Link(port, s.Port("to"+port.Node.Name, "master ix"))
	}
	net.Cleanup(func() { // at once, and not whenever the kernel gets round to S
		net.A.IP("link del ix")
		net.C.IP("link del ix")
	})
	net.Watch(m, n)
	s.FRR(BGP(64496, "198.51.100.254") + Passive("198.51.100.131", 1) + Passive(memberM, 64510) +
		" address-family ipv4 unicast\n  neighbor 198.51.100.131 route-server-client\n  neighbor " + memberM + " route-server-client\n")
	m.FRR(BGP(64510, memberM) + Neighbor("198.51.100.254", 64496) + Passive("198.51.100.131", 1) +
		" no neighbor 198.51.100.254 enforce-first-as\n address-family ipv4 unicast\n  network 192.0.2.128/26\n")
	s.AwaitSessions(1)
	return m, n
}

func TestTheExchangeGuide(t *testing.T) {
	net := provider(t)
	_, n := addExchange(net)
	net.logRoutingOnFailure(net.A)
	net.logRoutingOnFailure(net.C)
	guide := net.Guide("guides/exchange.md", net.A, net.C, net.P1)
	const set = 80200

	step(t, "check finds the route server, and each member's label leads to it")
	guide.Through("Send packets to a member")
	agent := net.C.TheAgent()
	labelM, labelN6 := agent.Label(memberM), agent.Label(memberN6)
	net.Send(net.Labelled(labelM)).Expect("M/ix")
	net.Send(net.Labelled(labelN6)).Expect("N/ix")
	net.Send(net.Labelled(set)).Expect("M/ix", "N/ix")
	if out := agent.Show("check"); strings.Contains(out, "route server") {
		t.Errorf("with its SID off, check says %s", out)
	}

	step(t, "a member that falls silent with no traffic is withdrawn, and returns with its label")
	n.IP("address del "+memberN+"/25 dev ix", "address del "+memberN6+"/64 dev ix")
	silent := time.Now()
	contains(t, agent.SID(memberN, status.Backup).Reason+agent.SID(memberN6, status.Backup).Reason, "does not answer ARP on ix", "does not answer ND on ix")
	t.Log("that took ", time.Since(silent).Round(100*time.Millisecond))
	net.Send(net.Labelled(labelN6)).Expect("D/c")
	net.Send(net.Labelled(set)).Expect("M/ix")
	contains(t, net.C.Run("curl", "-s", "127.0.0.1:9986/metrics"),
		`epe_exit_answers{asn="64511",peer="`+memberN+`",vrf="default"} 0`, `epe_exit_answers{asn="64510",peer="`+memberM+`",vrf="default"} 1`)
	n.IP("address add "+memberN+"/25 dev ix", "address add "+memberN6+"/64 dev ix")

	step(t, "a member keeps its label and its packets through a restart, and when it becomes a session")
	stream := net.Stream(net.Labelled(labelM))
	agent.Process.Stop(syscall.SIGTERM)
	agent.Launch()
	guide.Through("Peer with a member directly")
	stream().Expect("M/ix")
	if m, n6 := agent.Label(memberM), agent.Label(memberN6); m != labelM || n6 != labelN6 {
		t.Errorf("the labels were %d and %d, and are %d and %d", labelM, labelN6, m, n6)
	}

	step(t, "the import filter keeps the second router's own peering on the LAN")
	guide.Finish()
	agent.Await("A has been sent every peer", func(r *status.Report) bool { return r.Controllers[1].Labeled == 6 })
	net.A.AwaitRoute(PeerBond, "p1")
	viaC := func(want uint64) {
		t.Helper()
		count := func() uint64 {
			return agent.SID(memberN, status.Primary).Count.Packets + agent.SID(memberN6, status.Primary).Count.Packets
		}
		before := count()
		net.Send(net.Plain(memberN)).Expect("N/ix")
		net.Send(net.Plain(memberN6)).Expect("N/ix")
		if got := count() - before; got != want {
			t.Errorf("%d of A's packets for the member went through C, want %d", got, want)
		}
	}
	viaC(0)

	step(t, "without the filter, the host routes divert it")
	unfiltered := "no neighbor 192.0.2.13 prefix-list NOT-OWN-LANS in"
	net.A.Configure("address-family ipv4 labeled-unicast", unfiltered, "exit-address-family", "address-family ipv6 labeled-unicast", unfiltered)
	net.A.AwaitRoute(memberN, "p1")
	net.A.AwaitRoute(memberN6, "p1")
	viaC(40)
}
