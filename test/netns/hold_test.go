package netns

import (
	"fmt"
	"strings"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func TestAHoldLastsAsLongAsItsTraffic(t *testing.T) {
	net := provider(t)
	config := func(hold string) string {
		return fmt.Sprintf(`dataplane = { core-interfaces = ["p1", "p2"], backup-hold = %q }
			controller = [{ address = "10.0.3.100" }]
			peer = [{ match = { asn = 3 }, adjacency = true, backup = { asn = 4 } }, { adjacency = true }]`, hold)
	}
	egress := net.C.Agent(config("5m")).Launch()
	busy, idle := egress.Label(PeerBond), egress.Label(PeerBond+"%e")
	looping4, looping6 := egress.Label(PeerGRE), egress.Label(PeerGRE+"%f")
	var a headend
	busyAddresses := a.policy(NodeSID, busy)
	toBusy := busyAddresses[0]
	// C's routes to these lead back to A.
	const behindA4, behindA6 = "198.18.99.1", "2001:db8:ffff:99::1"
	ipv4 := a.policy(NodeSID, looping4)[0]
	ipv6 := a.policy(NodeSID, looping6, sr.IPv6ExplicitNull)[1]
	a.config = strings.NewReplacer(ipv4+"/", behindA4+"/", ipv6+"/", behindA6+"/").Replace(a.config)
	a.addresses = append([]string{behindA4, behindA6}, busyAddresses...)
	a.launch(net)

	step(t, "an exit fails under a policy from the file: its label has its backup's MTU, and its traffic is a warning")
	net.C.IP("link set dev e down")
	if mtu := egress.SID(PeerBond, status.Backup).MTU; mtu != 1476 {
		t.Errorf("on its way to the tunnel, the label has MTU %d", mtu)
	}
	expectTooBig(t, net, toBusy, 1490, 1476)
	egress.AwaitProblem(fmt.Sprintf("label %d of peer-node %s AS3 is withdrawn and still receives traffic", busy, PeerBond))

	step(t, "the other exit fails too, and the lookup leads back to the headend: that is a fault")
	net.C.IP("link set dev f down")
	egress.SID(PeerGRE, status.Backup)
	awaitRoute(net.C, busy, "dev lo")
	net.C.IP("link set dev d mtu 1400")
	for _, to := range busyAddresses { // after a lookup, the kernel sends the error
		expectTooBig(t, net, to, 1401, 1400)
	}
	stream := net.Stream(net.Plain(toBusy))
	stopLoop4 := net.Stream(Probe{From: net.Access, To: behindA4, Flows: 20, TTL: 10})
	stopLoop6 := net.Stream(Probe{From: net.Access, To: behindA6, TTL: 10})
	egress.AwaitProblem(fmt.Sprintf("label %d of peer-node %s AS4 has lost its exit, and its traffic loops", looping4, PeerGRE))
	egress.AwaitProblem(fmt.Sprintf("label %d of peer-adj %s%%f AS4 has lost its exit, and its traffic loops", looping6, PeerGRE))

	step(t, "after backup-hold, the idle label and the looping ones have no route, and the busy one has lost no packet")
	egress.Reload(config("4s"))
	for _, label := range []sr.Label{idle, looping4, looping6} {
		awaitRoute(net.C, label, "")
	}
	stopLoop4()
	stopLoop6()
	renewed := egress.SID(PeerBond, status.Backup).Until
	egress.Await("the hold has moved on", func(r *status.Report) bool { return find(r, busy).Until.After(renewed) })
	stream().Expect("D/c")

	step(t, "traffic under a label whose hold has ended is a fault")
	stream = net.Stream(net.Plain(toBusy))
	net.Send(net.Labelled(idle))
	egress.AwaitProblem(fmt.Sprintf("label %d of peer-adj %s%%e AS3 has neither its exit nor a backup", idle, PeerBond))

	step(t, "release ends a hold that traffic keeps up")
	awaitRoute(net.C, busy, "dev lo")
	egress.Show("release", itoa(busy))
	awaitRoute(net.C, busy, "")
	stream()
}
