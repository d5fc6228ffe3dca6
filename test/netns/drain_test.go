package netns

import (
	"strings"
	"testing"

	"epe-agent/internal/status"
)

func TestTheMaintenanceGuide(t *testing.T) {
	net := provider(t)
	net.StartController()
	guide := net.Guide("guides/maintenance.md", net.C)
	const own, set = 80002, 80100
	controllerHas := func(links string) {
		t.Helper()
		net.X.typeCommand("gobgp global rib -a ls summary", "... Destination: "+links+", ...")
	}

	guide.Through("Start the agent")
	agent := net.C.TheAgent()
	controllerHas("3")
	ownStream, setStream := net.Stream(net.Labelled(own)), net.Stream(net.Labelled(set))

	step(t, "the drained exit leaves its set and the controller, and keeps its own traffic")
	guide.Through("Wait for the traffic to leave")
	controllerHas("2")
	net.Send(net.Labelled(set)).Expect("F/c")
	ownStream().Expect("D/c")
	if r := agent.Report(); len(r.Problems) > 0 {
		t.Errorf("a drain is reported as a problem: %v", r.Problems)
	}
	contains(t, net.C.Run("curl", "-s", "127.0.0.1:9986/metrics"), `label="80002",peer="198.51.100.2",state="drained",vrf="default"} 1`)

	step(t, "it returns with the same label, and the set has lost no packet")
	guide.Through("Bring the exit back")
	controllerHas("3")
	ownStream = net.Stream(net.Labelled(own))

	step(t, "graceful shutdown drains every exit, and the set goes on to its members")
	guide.Through("Drain with FRR's graceful shutdown")
	controllerHas("0")
	net.Send(net.Labelled(set)).Expect("D/c", "F/c")
	guide.Through("Keep one exit in service")
	controllerHas("1")
	net.Send(net.Labelled(set)).Expect("F/c")
	guide.Finish()
	controllerHas("3")

	if !strings.Contains(net.C.Vtysh("show version"), "FRRouting 8.4") { // which lacks the command
		step(t, "graceful shutdown of one neighbor drains that exit alone")
		net.C.Configure("neighbor " + PeerVLAN + " graceful-shutdown")
		agent.SID(PeerVLAN, status.Drained)
		controllerHas("2")
	}
	ownStream().Expect("D/c")
	setStream().Expect("D/c", "F/c")
}
