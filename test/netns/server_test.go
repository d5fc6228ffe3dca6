package netns

import (
	"strings"
	"testing"

	"epe-agent/internal/status"
)

// S has no FRR. Its router R pops label 16003 toward D, and has no IP route there.
func TestAServerWithoutFRRIsAHeadend(t *testing.T) {
	t.Parallel()
	lab := New(t)
	s, r, d := lab.Node("S"), lab.Node("R"), lab.Node("D", Far4+"/32", Far6+"/128")
	lab.Link(s.Port("r", "10.0.0.1/24", "2001:db8:1::1/64"), r.Port("s", "10.0.0.2/24", "2001:db8:1::2/64"))
	lab.Link(r.Port("d", "10.0.1.2/24", "2001:db8:2::2/64"), d.Port("r", "10.0.1.4/24", "2001:db8:2::4/64"))
	r.Forward()
	r.Sysctl("mpls/platform_labels", 20000)
	r.Sysctl("mpls/conf/s/input", 1)
	r.Shell("ip -M route add 16003 via inet 10.0.1.4 dev d")
	d.IP("route add default via 10.0.1.2", "route add default via 2001:db8:2::2")
	s.IP("route add default via 10.0.0.2", "route add default via 2001:db8:1::2")
	s.Shell("sysctl -w net.mpls.platform_labels=24000; ip -M route add 16003 as 16003 via inet 10.0.0.2 dev r; ping -c1 10.0.1.4")
	r.GoBGP(64500, "192.0.2.100", GoBGPNeighbor("10.0.0.1", 64500, "", "ipv4-unicast", "ipv4-srpolicy"))
	byNode, _ := steerAlong(2, nodeSegment("192.0.2.3"))
	config := byNode + `
[[controller]]
address = "10.0.0.2"
export = []
accept-policies = true

[[steer]]
prefixes = ["` + Far6Prefix + `"]
color = 1
endpoint = "192.0.2.3"

[frr]
enable = false
`
	agent := s.Agent(config)

	step(t, "it needs an identity, and then check has nothing to say")
	refused(t, agent, []string{"check"}, "frr.enable", "[node] must give asn and router-id")
	agent.Rewrite(config + "[node]\nasn = 64500\nrouter-id = \"192.0.2.1\"\n")
	contains(t, agent.Show("check"), "the kernel and the store are ready")

	step(t, "a controller's policy carries the server's own traffic, in both families")
	if _, err := s.Try("ping", "-c1", "-W1", Far4); err == nil {
		t.Fatal("plain routing reaches D")
	}
	agent.Launch()
	r.AnnounceRoute("203.0.113.0/24", "192.0.2.3", 1)
	r.AnnouncePolicy("-color=1", "-endpoint=192.0.2.3", "-headend=192.0.2.1", "16003")
	awaitPolicy(agent, 1, status.PolicyUp, 100)
	for _, to := range []string{Far4, Far6} {
		s.Until("the server reaches "+to, func() error {
			_, err := s.Try("ping", "-c1", "-W1", to)
			return err
		})
	}

	step(t, "nothing blames FRR")
	if report := agent.Report(); len(report.Faults)+len(report.Warnings) > 0 {
		t.Errorf("the faults are %q, and the warnings %q", report.Faults, report.Warnings)
	}
	contains(t, agent.Show("show", "peers"), "frr.enable is false")
	awaitPolicies(agent, "there is no IGP database, as frr.enable is false")
	if metrics := s.Run("curl", "-sf", "127.0.0.1:9986/metrics"); strings.Contains(metrics, "epe_frr_up") || !strings.Contains(metrics, "epe_faults 0") {
		t.Errorf("the metrics are:\n%s", metrics)
	}
}
