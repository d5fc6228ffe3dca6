package netns

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"

	"epe-agent/internal/status"
)

func TestTheLabeledUnicastGuide(t *testing.T) {
	net := provider(t)
	t.Cleanup(func() { _ = os.Remove("/tmp/routes") })
	net.logRoutingOnFailure(net.A)
	net.F.Configure("address-family ipv4 unicast", "network 203.0.113.0/24")
	net.E.Configure("address-family ipv6 unicast", "network "+Far6Prefix)
	guide := net.Guide("guides/labeled-unicast.md", net.A, net.C, net.X)

	step(t, "an ingress with no agent pushes the labels of the peers that it prefers")
	guide.Through("Choose the exit")
	agent := net.C.TheAgent()
	net.Send(net.Plain(Far4)).Expect("F/c")
	net.Send(net.Plain(Far6)).Expect("E/c")
	contains(t, net.A.Vtysh("show bgp ipv4 labeled-unicast "+PeerGRE+"/32"), "Community: no-export", "Remote label: 80010")
	contains(t, net.C.Run("curl", "-s", "127.0.0.1:9986/metrics"), `epe_controller_labeled_unicast_sent{controller="192.0.2.1"} 3`)
	if told := agent.SID(PeerGRE, status.Primary).Told; fmt.Sprint(told) != "[192.0.2.1]" {
		t.Errorf("the SID is advertised to %v", told)
	}

	step(t, "a restart of the agent costs no packet, and the labels return")
	stream := net.Stream(net.Plain(Far4))
	agent.Process.Stop(syscall.SIGTERM)
	agent.Launch()
	agent.Await("A has the routes again", func(r *status.Report) bool { return r.Controllers[0].Labeled == 3 })
	net.A.typeCommand("ip route get "+Far4, "... encap mpls 30003/80010 ...")
	t.Log("the packets left by ", stream().Exits())

	step(t, "ExaBGP reads the routes, and both receivers lose those of a drained exit and of a dead one")
	guide.Through("Connect ExaBGP")
	// ExaBGP 4.2.25 needs over a second to parse its arguments, which can be minutes under emulation.
	net.until(5*patience, "ExaBGP has started", func() error {
		if net.X.Daemon("exabgp").Log() == "" {
			return errors.New("it has printed nothing")
		}
		return nil
	})
	guide.Through("Read the routes with ExaBGP")
	stream = net.Stream(net.Plain(Far4))
	net.C.writeFile(agent.Path, "[[peer]]\nmatch = { asn = 4 }\ndrain = true\n", true)
	agent.Show("reload")
	net.E.Configure("neighbor 2001:db8:ce::c shutdown")
	net.X.typeCommand("grep withdrawn /tmp/routes", "... withdrawn 198.51.100.10/32 ... withdrawn 2001:db8:ce::e/128 ...")
	net.A.typeCommand("ip route get "+Far4, "... encap mpls 30003 via ...")
	net.A.typeCommand("ip route get "+Far6, "... encap mpls 30103 via ...")
	stream().Expect("F/c", "D/c")
	net.Send(net.Plain(Far6)).Expect("D/c")
}

// logRoutingOnFailure shows what a stock FRR has made of the agent's routes.
func (p *Provider) logRoutingOnFailure(n *Node) {
	p.Cleanup(func() {
		if p.Failed() {
			out, _ := n.Try("sh", "-c", `ip route; ip -6 route; timeout 20 vtysh --vty_socket "$0" -c 'show running-config bgpd' -c 'show bgp summary' \
	-c 'show bgp ipv4' -c 'show bgp ipv6' -c 'show bgp nexthop detail' -c 'show ip route bgp' -c 'show ipv6 route bgp'`, n.VtyDir())
			p.Logf("routing on %s:\n%s", n.Name, out)
		}
	})
}
