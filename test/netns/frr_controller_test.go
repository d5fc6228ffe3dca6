package netns

import (
	"strings"
	"testing"

	"epe-agent/internal/status"
)

// FRR stands in for a controller here, because it can be made to send what GoBGP does not.
func TestFRRAsAController(t *testing.T) {
	t.Parallel()
	lab := New(t)
	a, x := lab.Node("A"), lab.Node("X")
	lab.Link(a.Port("x", "10.0.1.1/24", "10.0.1.2/24"), x.Port("a", "10.0.1.100/24"))
	// The agent has its router's BGP Identifier, so X reflects this route to it as its own.
	a.FRR(BGP(1, "192.0.2.1") + Neighbor("10.0.1.100", 1, "update-source 10.0.1.2") + " address-family ipv4 unicast\n  network 203.0.113.0/24\n")
	// A long host name and many families make FRR's capabilities longer than 255 bytes.
	config := "hostname " + strings.Repeat("x", 60) + "\n" + BGP(1, "192.0.2.100") + Passive("10.0.1.1", 1) + Passive("10.0.1.2", 1) +
		" address-family ipv4 unicast\n  neighbor 10.0.1.1 route-reflector-client\n"
	for _, family := range []string{"ipv4 multicast", "ipv4 vpn", "ipv4 flowspec", "ipv6 unicast", "ipv6 multicast", "ipv6 vpn", "ipv6 flowspec"} {
		config += " exit-address-family\n address-family " + family + "\n  neighbor 10.0.1.1 activate\n"
	}
	x.FRR(config)
	capture := x.Capture()
	agent := a.Agent(IngressConfig).Launch()

	step(t, "its OPEN is in the extended format of RFC 9072")
	agent.Await("the session is up", func(r *status.Report) bool { return r.Controllers[0].State == "Established" })
	awaitBytes(x, capture, "\xc0\x00\x02\x64\xff\xff") // its BGP Identifier, and the mark of that format

	step(t, "a route with our own ORIGINATOR_ID is ignored, and is not a bad UPDATE")
	agent.Await("the route has come", func(*status.Report) bool {
		return strings.Contains(agent.Process.Log(), "ignoring a route that has looped")
	})
	if c := agent.Report().Controllers[0]; c.BadUpdates != 0 || c.Establishments != 1 {
		t.Fatalf("the controller is %+v", c)
	}

	step(t, "its shutdown message is logged, and shown while it refuses connections")
	x.Configure("neighbor 10.0.1.1 shutdown message TICKET-7 back at noon")
	agent.Await("a later attempt has failed", func(r *status.Report) bool { return strings.Contains(r.Controllers[0].Reason, "before that") })
	contains(t, agent.Show("show", "controllers"), `Cease, Administrative Shutdown (6/2): "TICKET-7 back at noon"`)
	contains(t, agent.Process.Log(), "TICKET-7 back at noon")
}
