package netns

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/status"
)

// newServer returns a headend without FRR, between a client and a neighbor that
// its label 16003 leads to.
func newServer(t *testing.T) (lab *Lab, server *Node, access *Port) {
	lab = New(t)
	server = lab.Node("A")
	server.Forward()
	server.Sysctl("mpls/platform_labels", 20000)
	far := lab.Node("P")
	access = lab.Link(lab.Node("H").Port("a"), server.Port("h", "10.0.9.1/24"))
	lab.Link(server.Port("p", "10.0.0.1/24", "2001:db8:1::1/64"), far.Port("a", "10.0.0.2/24", "2001:db8:1::2/64"))
	server.Shell("ip -M route add 16003 as 17003 via inet6 2001:db8:1::2 dev p; ping -c1 -w30 2001:db8:1::2")
	lab.Watch(far)
	return lab, server, access
}

const serverConfig = `
node = { asn = 1, router-id = "192.0.2.1" }
counters.enable = false
policy = [{ color = 1, endpoint = "192.0.2.3", path = [{ drop-upon-invalid = true, segments = [%d, 77] }] }]
steer = [%s]
[frr]
enable = false
`

func TestSteeringInAVRF(t *testing.T) {
	t.Parallel()
	lab, server, access := newServer(t)
	steer := fmt.Sprintf(`{ vrf = "red", color = 1, endpoint = "192.0.2.3", prefixes = ["203.0.113.0/24", %q] }`, Far6Prefix)
	agent := server.Agent(fmt.Sprintf(serverConfig, 16003, steer)).Launch()
	agent.AwaitProblem("2 prefixes are not steered, such as 203.0.113.0/24 in vrf red: there is no VRF red")

	for _, table := range []string{"1001", "1002"} {
		step(t, "the VRF is made, with table "+table)
		server.IP("link add name red up type vrf table "+table, "link set dev h master red")
		server.Until("the routes are in that table alone", func() error {
			routes := server.Shell("ip route show table all proto redirect; ip -6 route show table all proto redirect")
			if strings.Count(routes, "table "+table) != strings.Count(routes, "metric 10") || !strings.Contains(routes, Far6Prefix) || !strings.Contains(routes, "203.0.113.0/24") {
				return fmt.Errorf("the kernel has %s", routes)
			}
			return nil
		})
		for _, to := range []string{Far4, Far6} {
			lab.Send(Probe{From: access, To: to, Flows: 20}).Expect("P/a 17003 77")
			contains(t, agent.Show("show", "route", to, "--vrf", "red"), "vrf red: steered", "from configuration", "push 17003/77")
			contains(t, agent.Show("show", "route", to), "plain routing", "the kernel has none")
		}
		server.IP("link del dev red")
	}
}

func TestNoRouteIsLeftBehindByARacingDump(t *testing.T) {
	t.Parallel()
	_, server, _ := newServer(t)
	const size = 5000
	var prefixes, churn []string
	for n := range size {
		prefixes = append(prefixes, fmt.Sprintf(`"2001:db8:f:%x::/64"`, 2*n))
		churn = append(churn, fmt.Sprintf("route add 2001:db8:f:%x::/64 dev p\nroute del 2001:db8:f:%[1]x::/64 dev p", 2*n+1))
	}
	steer := `{ color = 1, endpoint = "192.0.2.3", prefixes = [` + strings.Join(prefixes, ", ") + "] }"
	agent := server.Agent(fmt.Sprintf(serverConfig, 999, steer))
	allDropped := func(r *status.Report) bool {
		return len(r.Policies) == 1 && r.Policies[0].Prefixes == size && len(r.Faults) == 0
	}
	agent.Launch().Await("every prefix is a blackhole", allDropped)
	contains(t, agent.Show("show", "route", "2001:db8:f::1"), "dropped", "drop-upon-invalid")

	step(t, "the agent reads its routes at a restart, while others come and go between them")
	server.Start("sh", "-c", "while ip -batch "+server.Write("churn", strings.Join(churn, "\n"))+"; do :; done")
	agent.Process.Stop(syscall.SIGKILL)
	agent.Launch().Await("it has every prefix again", allDropped)

	step(t, "all but one are taken out of the file")
	agent.Reload(fmt.Sprintf(serverConfig, 999, `{ color = 1, endpoint = "192.0.2.3", prefixes = [`+prefixes[0]+"] }"))
	agent.Await("one is left", func(r *status.Report) bool { return r.Policies[0].Prefixes == 1 })
	server.Daemon("sh").Stop(syscall.SIGKILL)
	server.Until("the kernel has only that one", func() error {
		if routes := server.Shell("ip -6 route show proto redirect"); strings.Count(routes, "metric 10") != 1 {
			return fmt.Errorf("it has %.500s", routes)
		}
		return nil
	})
}
