package netns

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/status"
)

func TestRestartsAndReloadsLoseNothing(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.StartController()
	agent := net.C.Agent(EgressConfig).Launch()
	x := awaitExits(agent)
	net.X.AwaitLabels(x.all()...)
	written := watchRoutes(net.C)
	toE, toSet := net.Stream(net.Labelled(x.e)), net.Stream(net.Labelled(x.set))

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
	agent.Rewrite(EgressConfig + "[[set]]\nname = \"d\"\nlabel = 1000\nmembers = [{ asn = 2 }]\n")
	agent.Process.Signal(syscall.SIGHUP)
	net.X.AwaitLabels(append(x.all(), 1000)...)
	after, routes := received(net.X, "10.0.3.3"), written()
	if before.Update++; after != before || len(routes) != 1 || !strings.HasPrefix(routes[0], "1000 ") {
		t.Fatalf("the controller got %+v, want %+v; these routes were written: %q", after, before, routes)
	}

	step(t, "no packet was lost, and each was counted once")
	sent := toE().Expect("E/c").Sent
	toSet().Exits()
	if count := agent.SID(PeerE, status.Primary).Count; count.Packets != uint64(sent) || count.Bytes != uint64(sent*(4+PacketSize)) {
		t.Fatalf("%d packets were sent, and the count is %+v", sent, count)
	}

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
	left := net.C.Shell("ip -M route; tc filter show dev core ingress; tc filter show dev lo ingress; cat /proc/sys/net/mpls/conf/core/input")
	if fmt.Sprint(strings.Fields(left)) != "[555 dev lo 0]" {
		t.Fatalf("this is left:\n%s", left)
	}
	if info, err := os.Stat(agent.StateDir + "/labels.json"); err != nil || info.Size() == 0 {
		t.Fatalf("the store is gone: %v", err)
	}
}
