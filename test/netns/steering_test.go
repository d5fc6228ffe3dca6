package netns

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// awaitExit sends to an address until the packets leave by one exit. It is for
// changes that are allowed to take a moment.
func awaitExit(net *Provider, to, exit string) {
	net.Helper()
	var last *Flight
	net.Until(fmt.Sprintf("packets to %s leave by %s", to, exit), func() error {
		if last != nil && last.Arrived()[exit] == last.Sent {
			return nil
		}
		before := last
		last = net.Send(net.Plain(to))
		return fmt.Errorf("the last ones arrived as %+v", before)
	})
}

// expectDropped shows that packets are lost, by the arrival of later ones on a longer way.
func expectDropped(net *Provider, to, later, laterExit string) {
	net.Helper()
	dropped := net.Send(net.Plain(to))
	if net.Send(net.Plain(later)).Expect(laterExit); len(dropped.Arrived()) != 0 {
		net.Fatalf("packets to %s should be dropped, and came out at %v", to, dropped.Arrived())
	}
}

const threePolicies = `
counters.enable = false
headend.repair-time = "1m"
controller = [{ address = "10.0.1.100", export = ["policy-state"] }]
policy = [
  { color = 1, endpoint = "192.0.2.3", path = [{ segments = [16003, $E] }] },
  { color = 2, endpoint = "192.0.2.3", path = [{ preference = 200, segments = [16003, $E] }, { segments = [16052, 40003, $F] }] },
  { color = 3, endpoint = "192.0.2.3", path = [{ drop-upon-invalid = true, segments = [16003, $F] }] },
]
steer = [
  { color = 1, endpoint = "192.0.2.3", prefixes = ["203.0.113.0/24", "2001:db8:abcd::/48"] },
  { color = 2, endpoint = "192.0.2.3", prefixes = ["203.0.113.200/30", "2001:db8:abcd:2::/64"] },
  { color = 3, endpoint = "192.0.2.3", prefixes = ["203.0.113.204/30", "2001:db8:abcd:3::/64"] },
]
`

// Addresses that take the first, second and third of threePolicies.
var (
	alone       = []string{Far4, Far6}
	withStandby = []string{"203.0.113.201", "2001:db8:abcd:2::1"}
	mayDrop     = []string{"203.0.113.205", "2001:db8:abcd:3::1"}
)

func launchThreePolicies(net *Provider) (headend *Agent, config string) {
	net.Helper()
	egress := net.C.Agent(ProviderEgressConfig).Launch()
	config = strings.NewReplacer("$E", itoa(egress.Label(PeerBond)), "$F", itoa(egress.Label(PeerGRE))).Replace(threePolicies)
	headend = net.A.Agent(config).Launch()
	awaitPolicy(headend, 1, status.PolicyUp, 100)
	expectAll(net, "E/c", alone, withStandby)
	expectAll(net, "F/c", mayDrop)
	return headend, config
}

func expectAll(net *Provider, exit string, addresses ...[]string) {
	net.Helper()
	for _, to := range slices.Concat(addresses...) {
		net.Send(net.Plain(to)).Expect(exit)
	}
}

func TestACoreFailureWritesNoPrefix(t *testing.T) {
	net := provider(t)
	net.A.Sysctl("ipv4/nexthop_compat_mode", 0) // with 1, the monitor could not tell a write from an announcement
	net.StartController4()
	headend, config := launchThreePolicies(net)
	written := watchRoutes(net.A)
	if paths := awaitPolicy(headend, 2, status.PolicyUp, 200).Paths; !paths[1].Standby || paths[0].Standby {
		t.Fatalf("the second path is not the standby: %+v", paths)
	}
	net.X.AwaitLinkState("state{flags{backup evaluated valid_sid_list} preference=100", "label=16052")

	awaitCount := func(flights uint64) {
		headend.Await("the steered packets are counted", func(r *status.Report) bool {
			return r.SteeredUncounted != "" || *r.Policies[0].Packets == 20*flights
		})
	}
	awaitCount(2) // a link that fails takes the packets with it that have not been read yet

	step(t, "a link fails while the IGP is frozen: the standby takes over, and a policy without one stays up")
	net.A.Daemon("isisd").Signal(syscall.SIGSTOP)
	net.P1.IP("link set dev a down")
	awaitPolicy(headend, 2, status.PolicyUp, 100)
	expectAll(net, "F/c", withStandby)
	headend.AwaitProblem("wait up to 1m0s for the IGP to repair the first segment of 2 policies")
	awaitPolicy(headend, 1, status.PolicyUp, 100)
	checked, _ := headend.Command("check")
	contains(t, checked, "in the running agent, traffic may be lost")

	step(t, "the IGP repairs it")
	net.A.Daemon("isisd").Signal(syscall.SIGCONT)
	awaitPolicy(headend, 2, status.PolicyUp, 200)
	expectAll(net, "E/c", alone, withStandby)
	expectAll(net, "F/c", mayDrop)
	contains(t, headend.Show("show", "policies", "--color", "1"), "via 10.1.2.2 dev p2 push 40003/", "2 prefixes steered", "1 change")
	decoded{headend.Show("show", "policies", "--color", "1"), headend.Process.Log()}.lacks(t, "color 2 to 192.0.2.3:", "policy is down")
	contains(t, headend.Process.Log(), `change="its next hops were 10.1.1.2 dev p1 push 30003/`)

	step(t, "the counts have outlived the change, where the kernel has them")
	if why := headend.Report().SteeredUncounted; strings.HasPrefix(net.A.Run("uname", "-r"), "6.1.") {
		contains(t, why+headend.Show("show", "policies"), "not counted: the kernel counts", "from Linux 6.9")
	} else if why != "" {
		t.Fatalf("packets are not counted: %s", why)
	}
	awaitCount(4)

	step(t, "a change of path loses no packet")
	streams := []func() *Flight{net.Stream(net.Plain(withStandby[0])), net.Stream(net.Plain(withStandby[1]))}
	headend.Reload(strings.Replace(config, "preference = 200", "preference = 50", 1))
	for _, stop := range streams {
		stop().Expect("E/c", "F/c")
	}
	expectNoPrefix(t, written())
}

// expectNoPrefix checks that the routes that the agent has written were only labels.
func expectNoPrefix(t *testing.T, written []string) {
	t.Helper()
	if prefixes := slices.DeleteFunc(written, func(line string) bool { return strings.Contains(line, "proto 209") }); len(prefixes) > 0 {
		t.Fatalf("these prefixes were written: %q", prefixes)
	}
}

func TestAStoppedAgentLeavesNoBlackHole(t *testing.T) { inBothCompatModes(t, stopAgent) }

func stopAgent(t *testing.T, compatMode int) {
	net := provider(t)
	net.A.Sysctl("ipv4/nexthop_compat_mode", compatMode)
	headend, _ := launchThreePolicies(net)

	step(t, "the agent stops and starts, and no packet is lost")
	streams := []func() *Flight{net.Stream(net.Plain(Far4)), net.Stream(net.Plain(Far6))}
	headend.Process.Stop(syscall.SIGTERM)
	awaitPolicy(headend.Launch(), 1, status.PolicyUp, 100)
	headend.Process.Stop(syscall.SIGTERM)
	for _, stop := range streams {
		stop().Expect("E/c")
	}

	step(t, "a core link fails: plain routing takes over, but not from a policy that is drop-upon-invalid")
	net.P1.IP("link set dev a down")
	for i, to := range alone {
		awaitExit(net, to, "D/c")
		expectDropped(net, mayDrop[i], to, "D/c")
	}

	step(t, "the agent returns, and steers again")
	awaitPolicy(headend.Launch(), 1, status.PolicyUp, 100)
	expectAll(net, "E/c", alone, withStandby)
	expectAll(net, "F/c", mayDrop)

	step(t, "cleanup leaves nothing")
	headend.Process.Stop(syscall.SIGKILL)
	headend.Show("cleanup")
	decoded{net.A.Shell("ip route show table all; ip nexthop; ip link")}.lacks(t, "proto redirect", "proto 209", "epe-anchor")
}

func TestTheWaitAfterARestartKeepsOnlyWhatWorks(t *testing.T) {
	net := provider(t)
	net.X.GoBGP4(1, "192.0.2.100", StockNeighbor("10.0.3.3", 1, "ipv4-unicast", "ipv4-srpolicy"))
	agent := net.C.Agent(fmt.Sprintf(`
headend.wait-for-controllers = "1h"
dataplane.core-interfaces = ["p1", "p2"]
controller = [{ address = "10.0.3.100", accept-policies = true, export = [] }]
policy = [{ color = 100, endpoint = "192.0.2.3", path = [{ segments = [{ type = "C", node = %q }] }] }]
steer = [{ color = 100, endpoint = "192.0.2.3", prefixes = ["203.0.113.0/25"] }]
`, PeerVLAN)).Launch()
	agent.Await("the controller is up", func(r *status.Report) bool { return r.Controllers[0].State == "Established" })
	net.X.AnnouncePolicy("-headend", "192.0.2.3", "-endpoint", "192.0.2.3", "-preference", "200", itoa(agent.Label(PeerGRE)))
	bsid := awaitPolicy(agent, 100, status.PolicyUp, 200).BindingSID
	probes := []Probe{net.Labelled(bsid), net.Labelled()}

	step(t, "the agent restarts while its controller is silent, and the traffic stays on the controller's path")
	net.X.Daemon("gobgpd4").Signal(syscall.SIGSTOP)
	agent.Process.Stop(syscall.SIGTERM)
	awaitPolicy(agent.Launch(), 100, status.PolicyWaiting, 0)
	for _, probe := range probes {
		net.Send(probe).Expect("F/c")
	}

	step(t, "that path's link fails, and the file's path takes over without waiting")
	net.C.IP("link set dev f down")
	awaitPolicy(agent, 100, status.PolicyUp, 100)
	for _, probe := range probes {
		net.Send(probe).Expect("D/c")
	}
	agent.AwaitProblem("policy routes stay as they were")

	step(t, "the controller sends no End-of-RIB, and its silence ends the wait")
	net.X.Daemon("gobgpd4").Signal(syscall.SIGCONT)
	agent.Await("the wait is over", func(r *status.Report) bool {
		return r.Controllers[0].Paths == 1 && !strings.Contains(strings.Join(r.Warnings, " "), "stay as they were")
	})

	step(t, "the operator resets the session, and the controller sends its path again")
	contains(t, agent.Show("reset", "10.0.3.100"), "10.0.3.100 is reset")
	agent.Await("it is back", func(r *status.Report) bool {
		return r.Controllers[0].Establishments == 2 && r.Controllers[0].Paths == 1
	})
	refused(t, agent, []string{"reset", "10.0.3.99"}, `there is no controller "10.0.3.99"`, "10.0.3.100")

	step(t, "a label that was sent unshifted is a warning")
	net.X.AnnouncePolicy("-headend", "192.0.2.3", "-endpoint", "192.0.2.3", "-color", "7", itoa(sr.ImplicitNull))
	agent.AwaitProblem("16003 otherwise arrives as 3")
}
