package netns

import (
	"fmt"
	"maps"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// Plain routing takes every prefix to D, and the policies take them elsewhere.
// So a packet that misses its policy for a moment is seen, like one that is lost.
const upgradeHeadend = `
[dataplane]
core-interfaces = ["access"]

[[policy]]
color = 100
endpoint = "192.0.2.3"
path = [{ binding-sid = 24100, list = [{ weight = 3, segments = [16003, %d] }, { segments = [16003, %d] }] }]

[[policy]] # its binding SID is the agent's choice
color = 200
endpoint = "192.0.2.3"
path = [{ segments = [16003, %d] }]

[[steer]]
prefixes = ["203.0.113.0/24", "2001:db8:abcd::/48"]
color = 100
endpoint = "192.0.2.3"

[[steer]]
prefixes = ["203.0.113.128/25", "2001:db8:abcd:1::/64"]
color = 200
endpoint = "192.0.2.3"
`

func TestAnUpgradeFromTheLastReleaseLosesNothing(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.StartController()
	net.StartIngress()

	step(t, "the last release runs as egress and as headend")
	egress := net.C.Agent(EgressConfig).LaunchLastRelease()
	x := awaitExits(egress)
	net.X.AwaitLabels(x.all()...)
	headend := net.A.Agent(fmt.Sprintf(upgradeHeadend, x.e, x.f1, x.f2)).LaunchLastRelease()
	agents := []*Agent{egress, headend}
	awaitPolicy(headend, 100, status.PolicyUp, 100)
	dynamic := awaitPolicy(headend, 200, status.PolicyUp, 100).BindingSID
	bound := func(label sr.Label) Probe {
		return Probe{From: net.Access, Labels: []sr.Label{label}, To: Far4, Flows: 200}
	}
	traffic := []struct {
		probe Probe
		exits []string
		stop  func() *Flight
	}{
		{probe: net.Labelled(x.d), exits: []string{"D/c"}},
		{probe: net.Plain(Far4), exits: []string{"E/c", "F/c1"}},
		{probe: net.Plain(Far6), exits: []string{"E/c", "F/c1"}},
		{probe: net.Plain("203.0.113.129"), exits: []string{"F/c2"}},
		{probe: net.Plain("2001:db8:abcd:1::1"), exits: []string{"F/c2"}},
		{probe: bound(24100), exits: []string{"E/c", "F/c1"}},
		{probe: bound(dynamic), exits: []string{"F/c2"}},
	}
	// The counts that the last release leaves are not zero, so starting afresh would show.
	arrived, sent := map[string]int{}, map[sr.Label]int{}
	tally := func(p Probe, f *Flight) {
		for exit, n := range f.Exits() {
			arrived[exit] += n
		}
		for _, label := range p.Labels {
			sent[label] += f.Sent
		}
	}
	for i, flow := range traffic {
		tally(flow.probe, net.Send(flow.probe).Expect(flow.exits...))
		traffic[i].stop = net.Stream(flow.probe)
	}
	before := []map[sr.Label]string{labelOwners(egress), labelOwners(headend)}

	step(t, "each is replaced under traffic, and no label changes")
	for _, agent := range agents {
		agent.Process.Stop(syscall.SIGTERM)
		agent.Launch()
	}
	awaitExits(egress)
	awaitPolicy(headend, 100, status.PolicyUp, 100)
	awaitPolicy(headend, 200, status.PolicyUp, 100)
	for i, agent := range agents {
		agent.Await("it has no fault", func(r *status.Report) bool { return len(r.Faults) == 0 })
		if after := labelOwners(agent); !maps.Equal(before[i], after) {
			t.Fatalf("the labels on %s were %v, and are %v", agent.Name, before[i], after)
		}
	}

	step(t, "the old routes are taken over and gone, and zebra has put its own back underneath")
	net.Until("each prefix has a route of ours, and the shorter ones one of BGP's", func() error {
		routes := net.A.Shell("ip route; ip -6 route")
		if strings.Contains(routes, "proto 209") || strings.Count(routes, "proto redirect") != 4 ||
			strings.Count(routes, "203.0.113.0/24") != 2 || strings.Count(routes, Far6Prefix) != 2 {
			return fmt.Errorf("the kernel has:\n%s", routes)
		}
		return nil
	})

	step(t, "the controller kept every SID")
	net.Until("the controller has them afresh", func() error {
		if table := net.X.Run("gobgp", "global", "rib", "-a", "ls", "-j"); strings.Contains(table, `"stale":true`) {
			return fmt.Errorf("some are stale: %s", table)
		}
		return nil
	})
	net.X.AwaitLabels(x.all()...)
	if got := received(net.X, "10.0.3.3"); got.Open != 2 || got.Withdrawn != 0 || got.Notification != 0 {
		t.Fatalf("the controller got %+v", got)
	}

	step(t, "every packet left by its policy's exits")
	for _, flow := range traffic {
		flight := flow.stop()
		tally(flow.probe, flight)
		others := maps.Clone(flight.Exits())
		for _, exit := range flow.exits {
			delete(others, exit)
		}
		if len(others) > 0 {
			t.Errorf("of the packets to %s under %v, these went astray: %v", flow.probe.To, flow.probe.Labels, others)
		}
	}

	step(t, "the counters hold every packet since the last release started")
	for agent, counts := range map[*Agent]map[sr.Label]int{
		egress:  {x.d: arrived["D/c"], x.e: arrived["E/c"], x.f1: arrived["F/c1"], x.f2: arrived["F/c2"]},
		headend: {24100: sent[24100], dynamic: sent[dynamic]},
	} {
		report := agent.Report()
		for label, want := range counts {
			if got := find(report, label).Count; got == nil || got.Packets != uint64(want) {
				t.Errorf("%s counted %+v for label %d, want %d packets", agent.Name, got, label, want)
			}
		}
	}

	step(t, "the manual's step for rolling back loses no packet")
	streams := []func() *Flight{net.Stream(net.Plain(Far4)), net.Stream(net.Plain(Far6)), net.Stream(bound(dynamic))}
	headend.Process.Stop(syscall.SIGTERM)
	net.A.Shell("ip nexthop flush protocol 209; ip link del epe-anchor")
	awaitPolicy(headend.LaunchLastRelease(), 100, status.PolicyUp, 100)
	for _, stop := range streams {
		stop().Exits()
	}
	net.Send(net.Plain(Far4)).Expect("E/c", "F/c1")
	net.Send(net.Plain(Far6)).Expect("E/c", "F/c1")
	decoded{net.A.Shell("ip route; ip -6 route")}.lacks(t, "proto redirect")

	step(t, "this release's cleanup removes what the last one has left")
	const all = "ip route; ip -6 route; ip -M route"
	headend.Process.Stop(syscall.SIGTERM)
	contains(t, net.A.Shell(all), "203.0.113.128/25", "2001:db8:abcd:1::/64", "24100")
	headend.Show("cleanup")
	decoded{net.A.Shell(all)}.lacks(t, "proto 209")
}

// labelOwners returns what each of an agent's labels stands for.
func labelOwners(a *Agent) map[sr.Label]string {
	a.Helper()
	owners := map[sr.Label]string{}
	for _, sid := range a.Report().SIDs {
		owners[sid.Label] = fmt.Sprint(sid.Kind, " ", sid.Peer)
	}
	return owners
}
