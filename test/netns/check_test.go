package netns

import (
	"regexp"
	"testing"
)

func TestCheckFindsFieldFaultsAndItsCommandsMendThem(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	agent := net.C.Agent(EgressConfig)

	step(t, "with no agent running, it shows the SIDs that one would make, and changes nothing")
	contains(t, agent.Show("check"), "the kernel, FRR and the store are ready", "One would make 6 SIDs", "node "+PeerE+" 3 planned BP")
	if left := net.C.Shell("ip -M route; ls -d state 2>/dev/null || true; cat /proc/sys/net/mpls/platform_labels"); left != "0\n" {
		t.Fatalf("it left %q", left)
	}

	step(t, "it finds each fault")
	net.C.Sysctl("mpls/conf/d/input", 1)
	net.C.Sysctl("ipv4/conf/all/rp_filter", 1)
	agent.Rewrite("[labels]\nrange = [15500, 15900]\n[[controller]]\naddress = \"2001:db8:ac::a\"\n[[peer]]\nmatch = { asn = 7 }\n")
	out, err := agent.Command("check")
	if err == nil {
		t.Fatalf("check passed:\n%s", out)
	}
	contains(t, out, "there is no core interface", "overlaps FRR's default SRLB", "MPLS input is on for d", "strict rp_filter on lo",
		"FRR also peers with the controller", "{asn = 7} matches no session")

	step(t, "the commands that it prints mend them")
	for _, command := range regexp.MustCompile(`(?m)^    (sysctl .*)`).FindAllStringSubmatch(out, -1) {
		net.C.Shell(command[1])
	}
	agent.Rewrite(EgressConfig)
	contains(t, agent.Show("check"), "are ready")
	x := awaitExits(agent.Launch())
	net.D.Configure("neighbor 2001:db8:cd::c shutdown")
	net.C.IP("route add 198.18.0.0/15 via 10.0.0.1")
	awaitRoute(net.C, x.d, "dev lo")
	net.Send(net.Labelled(x.d)).Expect("D/c")

	step(t, "another user gets neither FRR's socket nor the agent's")
	nobody := "setpriv --reuid nobody --regid nogroup --clear-groups epe-agent --config " + agent.Path
	contains(t, net.C.Shell("! "+nobody+" check 2>&1; ! "+nobody+" show 2>&1"), "usermod -aG frrvty nobody", "closed to this user")

	step(t, "MPLS input is not switched on toward a peer, even if the file says core")
	agent.Reload("[dataplane]\ncore-interfaces = [\"core\", \"e\"]\n[[controller]]\naddress = \"10.0.3.100\"\n")
	agent.AwaitProblem("does not switch MPLS input on there")
	if net.C.Setting("mpls/conf/e/input") != "0" {
		t.Fatal("MPLS input is on toward E")
	}
}
