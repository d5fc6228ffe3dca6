package netns

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/frr"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// steerAlong returns a policy with these segments, and steers one address into it.
func steerAlong(color sr.Color, segments ...string) (config, address string) {
	address = fmt.Sprint("203.0.113.", 100+color)
	return fmt.Sprintf("[[policy]]\ncolor = %d\nendpoint = \"192.0.2.3\"\npath = [{ segments = [%s] }]\n"+
		"[[steer]]\nprefixes = [\"%s/32\"]\ncolor = %[1]d\nendpoint = \"192.0.2.3\"\n", color, strings.Join(segments, ", "), address), address
}

// nodeSegment returns a segment of type C or D.
func nodeSegment(address string, more ...string) string {
	kind := map[bool]string{false: "C", true: "D"}[strings.Contains(address, ":")]
	return fmt.Sprintf("{ type = %q, node = %q%s }", kind, address, strings.Join(append([]string{""}, more...), ", "))
}

// linkSegment returns a segment of type F or H.
func linkSegment(local, remote string) string {
	kind := map[bool]string{false: "F", true: "H"}[strings.Contains(local, ":")]
	return fmt.Sprintf("{ type = %q, local = %q, remote = %q }", kind, local, remote)
}

// awaitPolicies waits until "show policies" has some text.
func awaitPolicies(a *Agent, want string) {
	a.Helper()
	a.Until("show policies says "+want, func() error {
		if out := a.Show("show", "policies"); !strings.Contains(strings.Join(strings.Fields(out), " "), want) {
			return fmt.Errorf("it says:\n%s", out)
		}
		return nil
	})
}

// Plain routing leaves by D and crosses P1. These lists cross P2, whose SRGB is
// neither A's nor C's, and it drops a label from either of those.
func TestSegmentsResolveThroughISIS(t *testing.T) {
	net := provider(t)
	exit := itoa(net.C.Agent(ProviderEgressConfig).Launch().Label(PeerBond))
	const p2, egress = "192.0.2.52", "192.0.2.3"
	verified := func(label sr.Label) string { return "verify = true, label = " + itoa(label) }
	lists := [][]string{
		{nodeSegment(p2), nodeSegment(egress), exit},
		{nodeSegment("2001:db8:52::1"), nodeSegment(Endpoint), exit},
		{linkSegment("10.1.2.1", "10.1.2.2"), linkSegment("10.3.2.2", "10.3.2.3"), nodeSegment(egress), exit},
		{linkSegment("2001:db8:a2::a", "2001:db8:a2::2"), linkSegment("2001:db8:c2::2", "2001:db8:c2::c"), exit},
		{nodeSegment(p2, verified(EdgeSRGB+52)), nodeSegment(egress, verified(P2SRGB+3)), exit},
	}
	config, _ := steerAlong(9, nodeSegment(p2), nodeSegment(egress, verified(NodeSID)), exit)
	var addresses []string
	for i, list := range lists {
		text, address := steerAlong(sr.Color(i+1), list...)
		config, addresses = config+text, append(addresses, address)
	}
	headend := net.A.Agent("counters.enable = false\n" + config).Launch()

	step(t, "types C, D, F and H resolve, and correct labels pass verification")
	for i, to := range addresses {
		awaitPolicy(headend, sr.Color(i+1), status.PolicyUp, 100)
		net.A.AwaitRoute(to, "p2")
		net.Send(net.Plain(to)).Expect("E/c")
	}
	awaitPolicies(headend, "to be verified, and that fails: its label in that place is "+itoa(P2SRGB+3))

	step(t, "the egress takes another index, which FRR's own TE database never shows")
	net.C.VtyshIn("isisd", "configure terminal", "router isis core", "segment-routing prefix 192.0.2.3/32 index 33")
	awaitPolicies(headend, "C(192.0.2.3)="+itoa(P2SRGB+33))
	awaitRoute(net.P2, P2SRGB+33, "via inet 10.3.2.3")
	awaitPolicy(headend, 5, status.PolicyDown, 0)
	net.Send(net.Plain(addresses[0])).Expect("E/c")

	step(t, "no packet is lost when the agent restarts, or while isisd hangs")
	restart := func() {
		headend.Process.Stop(syscall.SIGTERM)
		headend.Launch()
	}
	stop := net.Stream(net.Plain(addresses[0]))
	restart()
	awaitPolicy(headend, 1, status.PolicyUp, 100)
	net.A.Daemon("isisd").Signal(syscall.SIGSTOP)
	headend.AwaitProblem("segments resolve by the IGP's last database")
	awaitPolicy(headend, 1, status.PolicyUp, 100)
	restart()
	headend.AwaitProblem("isisd")
	net.Send(net.Plain(addresses[0])).Expect("E/c")
	stop().Expect("E/c")
	net.A.Daemon("isisd").Signal(syscall.SIGCONT)
	awaitPolicy(headend, 1, status.PolicyUp, 100)
}

func TestSegmentsResolveThroughOSPF(t *testing.T) {
	t.Parallel()
	lab := New(t)
	h, a, p, c := lab.Node("H"), lab.Node("A", "192.0.2.1/32"), lab.Node("P", "192.0.2.2/32"), lab.Node("C", "192.0.2.3/32")
	access := lab.Link(h.Port("a"), a.Port("h"))
	lab.Link(a.Port("p", "10.0.1.1/30"), p.Port("a", "10.0.1.2/30"))
	lab.Link(p.Port("c", "10.0.2.1/30"), c.Port("p", "10.0.2.2/30"))
	lab.Watch(c)
	a.Forward()
	routers := []struct {
		*Node
		links []string
	}{{a, []string{"p"}}, {p, []string{"a", "c"}}, {c, []string{"p"}}}
	for _, r := range routers {
		r.Sysctl("mpls/platform_labels", 50000)
		for _, link := range r.links {
			r.Sysctl("mpls/conf/"+link+"/input", 1)
		}
	}
	a.FRR(BGP(1, "192.0.2.1"))
	byNodes, toFirst := steerAlong(1, nodeSegment("192.0.2.2", "verify = true", "label = 20002"), nodeSegment("192.0.2.3"), "777")
	byLinks, toSecond := steerAlong(2, linkSegment("10.0.1.1", "10.0.1.2"), linkSegment("10.0.2.1", "10.0.2.2"), "778")
	headend := a.Agent("counters.enable = false\n" + byNodes + byLinks).Launch()

	step(t, "with no IGP, the reason says what to switch on")
	awaitPolicies(headend, `"segment-routing on" and "mpls-te on" under "router ospf"`)

	step(t, "with just that switched on, the lists resolve by each router's SRGB")
	for i, r := range routers {
		config := ""
		for _, link := range r.links {
			config += "interface " + link + "\n ip ospf area 0\n ip ospf network point-to-point\n ip ospf hello-interval 1\nexit\n"
		}
		r.Write("ospfd.conf", config+fmt.Sprintf("interface lo\n ip ospf area 0\nexit\nrouter ospf\n ospf router-id 192.0.2.%d\n"+
			" capability opaque\n router-info area\n mpls-te on\n segment-routing global-block %d0000 %[2]d0999\n segment-routing on\n"+
			" segment-routing prefix 192.0.2.%[1]d/32 index %[1]d\n", i+1, i+2))
		if _, err := os.Stat(frr.Socket(r.VtyDir(), "zebra")); err != nil {
			r.startZebra()
		}
		r.startConfigured("ospfd")
	}
	awaitPolicy(headend, 1, status.PolicyUp, 100)
	awaitPolicy(headend, 2, status.PolicyUp, 100)
	awaitRoute(p, 30003, "10.0.2.2")
	lab.Send(Probe{From: access, To: toFirst, Flows: 20}).Expect("C/p 777")
	lab.Send(Probe{From: access, To: toSecond, Flows: 20}).Expect("C/p 778")
}
