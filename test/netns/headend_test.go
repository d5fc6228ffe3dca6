package netns

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func awaitPolicy(a *Agent, color sr.Color, state string, preference uint32) (found status.Policy) {
	a.Helper()
	a.Await(fmt.Sprintf("policy %d is %s, with preference %d", color, state, preference), func(r *status.Report) bool {
		for _, p := range r.Policies {
			active := uint32(0)
			for _, path := range p.Paths {
				if path.Active {
					active = path.Preference
				}
			}
			if p.Color == color && p.State == state && active == preference {
				found = p
			}
		}
		return found.Color != 0
	})
	return found
}

func awaitBGPRoute(n *Node) {
	n.Helper()
	n.Until("zebra has put BGP's route back", func() error {
		_, err := n.Try("sh", "-c", "ip route get fibmatch "+Far6+" | grep -q 'proto bgp'")
		return err
	})
}

func TestPoliciesFromTheFile(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.StartIngress()
	egress := net.C.Agent(EgressConfig).Launch()
	x := awaitExits(egress)
	contains(t, egress.Show("show", "2001:db8:ac::a"), "session Established", "no SID it is iBGP")
	fill := strings.NewReplacer("$D", itoa(x.d), "$E", itoa(x.e), "$F1", itoa(x.f1), "$F2", itoa(x.f2)).Replace
	config := fill(`
[dataplane]
core-interfaces = ["access"]

[[policy]]
color = 100
endpoint = "192.0.2.3"
[[policy.path]]
preference = 200
binding-sid = 24100
list = [{ weight = 3, segments = [16004, $E] }, { segments = [16004, $F1] }, { segments = [] }, { weight = 0, segments = [16003, $D] },
        { segments = [16003, ` + strings.Repeat("17, ", 31) + `] }]
[[policy.path]]
preference = 100
segments = [16003, $F2]

[[policy]]  # through the first one's binding SID, with explicit null
color = 200
endpoint = "0.0.0.0"
path = [{ explicit-null = "both", drop-upon-invalid = true, binding-sid = 24200, segments = [24100] }]

[[steer]]
prefixes = ["203.0.113.0/24", "2001:db8:abcd::/48", "2001:db8:ac::/65"]
color = [100, 999]
endpoint = "192.0.2.3"

[[steer]]
prefixes = ["203.0.113.128/25", "2001:db8:abcd:1::/64"]
color = 200
color-only = 1
endpoint = "192.0.2.77"
`)
	agent := net.A.Agent(config).Launch()
	bsid := Probe{From: net.Access, Labels: []sr.Label{24100}, To: Far4, Flows: 2000}

	step(t, "the best path's first label does not resolve, so the next is active; both families are steered")
	awaitPolicy(agent, 100, status.PolicyUp, 100)
	net.Send(net.Plain(Far4)).Expect("F/c2")
	net.Send(net.Plain(Far6)).Expect("F/c2")
	agent.AwaitProblem("2001:db8:ac::/65 is not steered: it would capture 2001:db8:ac::c")

	step(t, "the IGP gives it a route, over an IPv4 gateway: the path changes and no packet is lost")
	net.A.Run("ping", "-c1", "10.0.0.3") // as an IGP's hellos would: IPv6 packets do not wait for ARP
	streams := []func() *Flight{net.Stream(net.Plain(Far4)), net.Stream(net.Plain(Far6))}
	net.A.Shell("ip -M route add 16004 via inet 10.0.0.3 dev core")
	awaitPolicy(agent, 100, status.PolicyUp, 200)
	for _, stop := range streams {
		stop().Exits()
	}
	contains(t, agent.Show("show", "policies"), "it is empty", "it has weight 0", "would push 31 labels", "beaten: the active path has a higher preference")

	step(t, "its lists share the traffic by weight, and the binding SID is counted")
	share(t, net.Send(bsid).Expect("E/c", "F/c1"), 0.75, "E/c")
	if count := find(agent.Report(), 24100).Count; count.Packets != 2000 {
		t.Errorf("the count is %+v, want 2000 packets", count)
	}
	net.Send(net.Plain(Far4)).Expect("E/c", "F/c1")
	net.Send(net.Plain(Far6)).Expect("E/c", "F/c1")
	contains(t, net.A.Shell("ip route show 203.0.113.0/24 proto redirect"), "metric 10", "weight 256", "weight 85")

	step(t, "the longer prefixes take the colour-only policy, whose explicit null reaches a peer that is to have it")
	net.Send(net.Plain("2001:db8:abcd:1::1")).Expect("E/c", "F/c1")
	egress.Reload(EgressConfig + "[[peer]]\npop-explicit-null = false\n")
	net.Send(net.Plain("203.0.113.129")).Expect("E/c 0", "F/c1 0")
	net.Send(net.Plain("2001:db8:abcd:1::1")).Expect("E/c 2", "F/c1 2")

	step(t, "a change of path is one replace of the binding SID, and a restart writes nothing")
	written, stream := watchRoutes(net.A), net.Stream(bsid)
	agent.Process.Stop(syscall.SIGKILL)
	awaitPolicy(agent.Launch(), 100, status.PolicyUp, 200)
	if routes := written(); len(routes) != 0 {
		t.Fatalf("these routes were written: %q", routes)
	}
	config = strings.Replace(config, "preference = 200", "preference = 200\nshutdown = true", 1)
	agent.Reload(config)
	if p := awaitPolicy(agent, 100, status.PolicyUp, 100); p.BindingSID != 24100 {
		t.Fatalf("the binding SID is now %d", p.BindingSID)
	}
	stream().Exits()
	routes := decoded(written())
	routes.lacks(t, "Deleted")
	if n := strings.Count("\n"+strings.Join(routes, "\n"), "\n24100 "); n != 1 {
		t.Fatalf("the binding SID was written %d times: %q", n, routes)
	}

	step(t, "a steered route that someone deletes comes back")
	net.A.IP("route del 203.0.113.0/24 proto redirect")
	agent.Await("it is repaired", func(r *status.Report) bool { return r.Repairs > 0 })
	agent.Show("reload")
	net.Send(net.Plain(Far4)).Expect("F/c2")

	step(t, "with no valid path, traffic goes by plain routing, or is dropped where that is asked for")
	net.A.Shell("ip -M route del 16003")
	awaitPolicy(agent, 200, status.PolicyDropping, 100)
	awaitRoute(net.A, 24200, "")
	awaitBGPRoute(net.A)
	dropped := []*Flight{net.Send(net.Plain("203.0.113.129")), net.Send(net.Plain("2001:db8:abcd:1::1")), net.Send(bsid)}
	net.Send(net.Plain(Far4)).Expect("D/c")
	net.Send(net.Plain(Far6)).Expect("D/c")
	for _, f := range dropped {
		if len(f.Arrived()) != 0 {
			t.Fatalf("packets that should be dropped came out at %v", f.Arrived())
		}
	}
	contains(t, net.A.Shell("ip route show proto redirect; ip -6 route show proto redirect"), "blackhole 203.0.113.128/25", "blackhole 2001:db8:abcd:1::/64")

	step(t, "one router can be headend and egress: a segment names its own peer")
	egress.Reload(EgressConfig + localPolicy + "[[steer]]\nprefixes = [\"203.0.113.0/28\"]\ncolor = 1\nendpoint = \"192.0.2.5\"\n")
	net.Send(net.Plain(Far4)).Expect("E/c")
	net.Send(net.Labelled(awaitPolicy(egress, 1, status.PolicyUp, 100).BindingSID)).Expect("E/c")
}

func TestPoliciesFromAController(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	capture := net.X.Capture()
	net.StartController()
	net.StartIngress()
	x := awaitExits(net.C.Agent(EgressConfig).Launch())
	agent := net.A.Agent(IngressConfig).Launch()
	policy := func(args ...string) {
		t.Helper()
		net.X.Run(append([]string{"gobgp-policy", "-headend", "192.0.2.1", "-endpoint", Endpoint}, args...)...)
	}

	step(t, "coloured routes come first, and go by plain routing; a route with no colour is not kept")
	net.X.Shell(fmt.Sprintf("gobgp global rib -a ipv6 add %s nexthop %s color 100; gobgp global rib add 203.0.113.0/24 nexthop %[2]s color 100;"+
		"gobgp global rib add 198.51.100.0/24 nexthop 192.0.2.3", Far6Prefix, Endpoint))
	agent.Await("the routes are here", func(r *status.Report) bool { return r.Controllers[0].Routes == 2 })
	net.Send(net.Plain(Far6)).Expect("D/c")

	step(t, "a policy moves them to its exit; one for another headend does not")
	policy("-distinguisher", "9", "-preference", "900", "-headend", "192.0.2.99", "16003/"+itoa(x.d))
	policy("16003/" + itoa(x.e))
	bsid := awaitPolicy(agent, 100, status.PolicyUp, 100).BindingSID
	net.Send(net.Plain(Far6)).Expect("E/c")
	net.Send(net.Plain(Far4)).Expect("E/c")
	contains(t, agent.Show("show", "policies"), "not usable: its route target is 192.0.2.99")

	step(t, "two lists stay two")
	policy("-distinguisher", "2", "-preference", "200", "16003/"+itoa(x.f1), "16003/"+itoa(x.f2))
	awaitPolicy(agent, 100, status.PolicyUp, 200)
	net.Send(net.Plain(Far6)).Expect("F/c1", "F/c2")

	step(t, "the agent restarts while the controller is slow: its routes stay until End-of-RIB")
	written, stream := watchRoutes(net.A), net.Stream(net.Plain(Far6))
	agent.Process.Stop(syscall.SIGKILL)
	net.X.Daemon("gobgpd").Signal(syscall.SIGSTOP)
	agent.Launch().AwaitProblem("policy routes stay as they were")
	net.X.Daemon("gobgpd").Signal(syscall.SIGCONT)
	if p := awaitPolicy(agent, 100, status.PolicyUp, 200); p.BindingSID != bsid || len(written()) != 0 {
		t.Fatalf("the binding SID was %d and is %d; these routes were written: %q", bsid, p.BindingSID, written())
	}

	step(t, "the controller dies, and its paths stay for its restart time")
	net.X.Daemon("gobgpd").Stop(syscall.SIGKILL)
	agent.Await("they are stale", func(r *status.Report) bool { return r.Policies[0].Paths[0].Stale })
	stream().Expect("F/c1", "F/c2")

	step(t, "it returns with nothing, and traffic goes by plain routing")
	net.StartController()
	agent.Await("they are gone", func(r *status.Report) bool { return len(r.Policies)+len(r.Steering) == 0 })
	awaitBGPRoute(net.A)
	net.Send(net.Plain(Far6)).Expect("D/c")

	step(t, "the agent passed nothing on")
	tshark(t, net.X, capture(), "ip.src == 10.0.1.1").lacks(t, "type_code=14", "nlri_prefix")
}
