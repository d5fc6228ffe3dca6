package netns

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/status"
)

// restartSRv6 gives C an SRv6 policy over E and F, which has a binding SID and a prefix.
const restartSRv6 = `
[srv6]
enable = true
source = "2001:db8:c::c"
locator = "fc00:c::/64"

[[policy]]
color = 6
endpoint = "::"
path = [{ list = [{ weight = 2, segments = ["fc00:e::1"] }, { segments = ["fc00:f::1", "fc00:f::2"] }] }]

[[steer]]
prefixes = ["203.0.113.0/25", "fc00::/16"]
color = 6
endpoint = "::"
`

func TestRestartsAndReloadsLoseNothing(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.StartController()
	net.C.IP("route add fc00:e::/48 via "+PeerE, "route add fc00:f::/48 via 2001:db8:cf1::f")
	agent := net.C.Agent(EgressConfig + restartSRv6).Launch()
	x, bsid := awaitExits(agent), awaitPolicy(agent, 6, status.PolicyUp, 100).SRv6BindingSID
	net.X.AwaitLabels(x.all()...)
	net.C.Sysctl("ipv4/nexthop_compat_mode", 0) // or a group's new anchor would look like a write of its routes
	written := watchRoutes(net.C)
	toE, toSet := net.Stream(net.Labelled(x.e)), net.Stream(net.Labelled(x.set))
	steered := net.Stream(Probe{From: net.Core, To: Far4, Flows: 200})
	bound := net.Stream(Probe{From: net.Core, SIDs: []netip.Addr{bsid, netip.MustParseAddr(Far6)}, To: Far4, Flows: 200})

	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		step(t, "the agent is "+signal.String()+", and the controller keeps its SIDs")
		agent.Process.Stop(signal)
		net.Until("the controller has noticed", func() error {
			_, err := net.X.Try("sh", "-c", `gobgp global rib -a ls -j | grep -q '"stale":true'`)
			return err
		})
		net.X.AwaitLabels(x.all()...)
		agent.Launch()
		if again := awaitExits(agent); again != x {
			t.Fatalf("the labels were %+v, and are %+v", x, again)
		}
		net.Until("the controller has them afresh", func() error {
			_, err := net.X.Try("sh", "-c", `gobgp global rib -a ls -j | grep '"stale":false' | grep -qv '"stale":true'`)
			return err
		})
		net.X.AwaitLabels(x.all()...)
	}
	before := received(net.X, "10.0.3.3")
	if routes := written(); before.Withdrawn != 0 || before.Notification != 0 || len(routes) != 0 {
		t.Fatalf("the controller got %+v, and these routes were written: %q", before, routes)
	}

	step(t, "a bad file changes nothing, and a reload says why")
	agent.Rewrite(EgressConfig + "[labels]\nrnage = [1, 2]\n")
	refused(t, agent, []string{"reload"}, "config.toml:14:1: labels.rnage: unknown key; the keys here are range")
	agent.Rewrite(EgressConfig + "[metrics]\nlisten = \"\"\n")
	refused(t, agent, []string{"reload"}, "only with a restart")

	step(t, "SIGHUP touches only what changed")
	agent.Rewrite(EgressConfig + restartSRv6 + "[[set]]\nname = \"d\"\nlabel = 1000\nmembers = [{ asn = 2 }]\n")
	agent.Process.Signal(syscall.SIGHUP)
	net.X.AwaitLabels(append(x.all(), 1000)...)
	after, routes := received(net.X, "10.0.3.3"), written()
	if before.Update++; after != before || len(routes) != 1 || !strings.HasPrefix(routes[0], "1000 ") {
		t.Fatalf("the controller got %+v, want %+v; these routes were written: %q", after, before, routes)
	}

	step(t, "no packet was lost, and each was counted once")
	sent := toE().Expect("E/c").Sent
	toSet().Exits()
	steered().Expect("E/c", "F/c1")
	if sent, sid := bound().Expect("E/c", "F/c1").Sent, agent.SID("color 6 to ::", status.Primary); sid.SRv6SID != bsid || sid.Count.Packets != uint64(sent) {
		t.Fatalf("%d packets were sent to %s, and the count of %s is %+v", sent, bsid, sid.SRv6SID, sid.Count)
	}
	if count := agent.SID(PeerE, status.Primary).Count; count.Packets != uint64(sent) || count.Bytes != uint64(sent*(4+PacketSize)) {
		t.Fatalf("%d packets were sent, and the count is %+v", sent, count)
	}

	step(t, "check finds a locator of FRR's that overlaps ours")
	net.C.VtyshIn("zebra", "configure terminal", "segment-routing", "srv6", "locators", "locator main", "prefix fc00:c::/48")
	refused(t, agent, []string{"check"}, "srv6.locator fc00:c::/64 overlaps FRR's locator fc00:c::/48")

	step(t, "a stale route goes only once FRR has been heard")
	refused(t, agent, []string{"cleanup"}, "running")
	agent.Process.Stop(syscall.SIGTERM)
	net.C.Daemon("bgpd").Signal(syscall.SIGSTOP)
	agent.Rewrite(strings.Replace(EgressConfig, "[dataplane]", "[dataplane]\nbackup-hold = 0", 1))
	agent.Launch().AwaitProblem("waiting for FRR")
	net.Send(net.Labelled(1000)).Expect("D/c")
	net.C.Daemon("bgpd").Signal(syscall.SIGCONT)
	awaitRoute(net.C, 1000, "")
	awaitExits(agent)

	step(t, "a pin does not take a reserved label until that is released")
	agent.Reload(EgressConfig + "[[peer]]\nmatch = { interface = \"e\" }\nlabel = 1000\n")
	agent.AwaitProblem("reserved for peer-set d")
	contains(t, agent.Show("release", "1000"), "It was reserved for peer-set d")
	net.Send(net.Labelled(1000)).Expect("E/c")
	net.Send(net.Labelled(x.e)).Expect("E/c")

	step(t, "cleanup leaves only what is someone else's")
	net.C.Shell("ip -M route add 555 dev lo")
	agent.Process.Stop(syscall.SIGTERM)
	agent.Show("cleanup")
	left := net.C.Shell("ip -M route; ip -6 route show table all proto 209; ip -6 rule show protocol 209 | grep 209 || true; cat /proc/sys/net/mpls/conf/core/input")
	if fmt.Sprint(strings.Fields(left)) != "[555 dev lo 0]" || net.C.CountingPrograms("core", "lo") > 0 {
		t.Fatalf("%d programs are left, and this:\n%s", net.C.CountingPrograms("core", "lo"), left)
	}
	if info, err := os.Stat(agent.StateDir + "/labels.json"); err != nil || info.Size() == 0 {
		t.Fatalf("the store is gone: %v", err)
	}
}
