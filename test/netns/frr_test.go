package netns

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/frr"
	"epe-agent/internal/status"
)

// C's FRR calls its default VRF "main", and logs every command that it is given.
func TestAnOperatorChangesFRRUnderTraffic(t *testing.T) {
	t.Parallel()
	lab := New(t)
	c, d, x := lab.Node("C"), lab.Node("D"), lab.Node("X")
	c.Forward()
	core := lab.Link(x.Port("c", "10.0.0.100/24"), c.Port("core", "10.0.0.3/24"))
	lab.Link(c.Port("d", "10.1.0.1/30"), d.Port("c", "10.1.0.2/30"))
	lab.Link(c.Port("dyn", "10.2.0.1/30"), d.Port("dyn", "10.2.0.2/30"))
	lab.Watch(d)
	x.GoBGP(1, "192.0.2.100", GoBGPNeighbor("10.0.0.3", 1, "", "ls"))
	d.FRR(BGP(2, "192.0.2.4") + Neighbor("10.1.0.1", 1) + Neighbor("10.2.0.1", 1, "shutdown"))
	log := c.VtyDir() + "/commands.log"
	c.FRRFlags = []string{"-o", "main"}
	c.FRR("log file " + log + "\nlog commands\n" + BGP(1, "192.0.2.3") + Passive("10.1.0.2", 2) +
		" neighbor DYN peer-group\n neighbor DYN remote-as external\n bgp listen range 10.2.0.0/30 peer-group DYN\n")
	asked := func(command string) int {
		t.Helper()
		text, err := os.ReadFile(log)
		lab.Must(err)
		return strings.Count(string(text), command)
	}
	const summary = "show bgp vrf all summary json"

	step(t, "the agent finds the default instance under its other name, and check mentions the log")
	agent := c.Agent("[dataplane]\ncore-interfaces = [\"core\"]\n[[controller]]\naddress = \"10.0.0.100\"\n").Launch()
	probe := Probe{From: core, To: Far4, Flows: 20}
	probe.Labels = append(probe.Labels, agent.Label("10.1.0.2"))
	controllerHas := func(want int) {
		t.Helper()
		lab.Until(fmt.Sprint("the controller has ", want, " links"), func() error {
			if out := x.Run("gobgp", "global", "rib", "-a", "ls", "summary"); !strings.Contains(out, fmt.Sprintf("Destination: %d,", want)) {
				return fmt.Errorf("it says %s", out)
			}
			return nil
		})
	}
	controllerHas(1)
	lab.Send(probe).Expect("D/c")
	contains(t, agent.Show("check"), `FRR has "log commands"`, fmt.Sprint(frr.QueriesPerDay, " lines a day"), "no log commands")
	configReads, since := asked("show running-config"), time.Now()

	step(t, "a dynamic neighbor comes and goes")
	d.Configure("no neighbor 10.2.0.1 shutdown")
	agent.Label("10.2.0.2")
	d.Configure("neighbor 10.2.0.1 shutdown")
	agent.Await("the dynamic neighbor is gone", func(r *status.Report) bool { return len(r.Peers) == 1 })

	// Counting bgpd's polls, and not seconds, keeps the machine's speed out of it.
	seenAtOnce := func(what string, done func(*status.Report) bool, lines ...string) {
		t.Helper()
		c.Configure(lines...)
		before := asked(summary)
		if agent.Await(what, done); asked(summary)-before > 20 {
			t.Errorf("it took %d polls until %s", asked(summary)-before, what)
		}
	}
	says := func(text string) func(*status.Report) bool {
		return func(r *status.Report) bool {
			return strings.Contains(strings.Join(slices.Concat(r.Faults, r.Warnings), "\n"), text)
		}
	}
	allIsWell := func(r *status.Report) bool { return len(r.Faults) == 0 && !says("10.0.0.5")(r) }

	step(t, "a neighbor on the core link that has no remote-as yet costs no packet")
	stop := lab.Stream(probe)
	seenAtOnce("the agent warns of it", says("10.0.0.5 on the core interface core has no known AS"),
		"neighbor NEW peer-group", "neighbor 10.0.0.5 peer-group NEW")
	lab.Send(probe).Expect("D/c")
	controllerHas(1)
	seenAtOnce("it counts as iBGP", allIsWell, "neighbor NEW remote-as internal")
	stop().Expect("D/c")

	step(t, "an eBGP neighbor there does switch input off, and then no SID stays advertised")
	c.Configure("no neighbor 10.0.0.5", "neighbor 10.0.0.6 remote-as external", "neighbor 10.0.0.6 shutdown")
	agent.AwaitProblem("no peering SID is advertised: MPLS input is off on every core interface")
	agent.AwaitProblem("has the eBGP neighbor 10.0.0.6")
	controllerHas(0)
	contains(t, agent.SID("10.1.0.2", status.Down).Reason, "MPLS input is off")

	step(t, "the operator corrects it, which changes nothing in the summary of a neighbor that is shut down")
	seenAtOnce("the fault is gone", allIsWell, "neighbor 10.0.0.6 remote-as internal")
	controllerHas(1)
	lab.Send(probe).Expect("D/c")

	// No change has had the configuration read: only the timer, which is at least five seconds.
	if more := asked("show running-config") - configReads; configReads == 0 || more > 1+int(time.Since(since)/(5*time.Second)) {
		t.Errorf("the running configuration was read %d times at the start, and %d times since", configReads, more)
	}
}
