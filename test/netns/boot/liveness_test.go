package boot_test

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"epe-agent/test/netns"
)

// probes has the packaged agent on C and another on A probe each other.
func probes(t *testing.T, net *netns.Reference) {
	const timers = "interval = \"400ms\"\nmultiplier = 4\nhold-down = 0\nrestart-hold = \"2m\"\n"
	before, err := os.ReadFile(configFile)
	net.Must(err)
	net.C.Shell("ip route add 192.0.2.1 via 10.0.0.1; ip -M route add 16001 via inet 10.0.0.1 dev core")
	net.A.Sysctl("mpls/platform_labels", 100000)
	net.A.Shell("ip route add 192.0.2.3 via 10.0.0.3; ip -M route add 16033 via inet 10.0.0.3 dev core")
	far := net.A.Agent(`
node = { asn = 1, router-id = "192.0.2.1" }
dataplane.core-interfaces = ["core"]
counters.enable = false
policy = [{ color = 1, endpoint = "192.0.2.3", path = [{ segments = [16033, 80004] }] }]
[frr]
enable = false
[sbfd]
reflect = true
[[sbfd.probe]]
exit = true
` + timers).Launch()
	net.Must(os.WriteFile(configFile, []byte(string(before)+`
[[policy]]
color = 1
endpoint = "192.0.2.1"
path = [{ segments = [16001], binding-sid = 24000 }]
[sbfd]
reflect = true
[[sbfd.probe]]
`+timers), 0o644))
	showAtA := "epe-agent --config " + far.Path + " show policies"

	net.C.Shell("systemctl reload epe-agent")
	awaitOutput(net.C, "epe-agent show policies", "S-BFD up")
	awaitOutput(net.A, showAtA, "S-BFD up")
	contains(t, net.C.Shell("ip -6 route show table local"), "blackhole ::ffff:127.0.0.0/104")

	net.C.Shell("systemctl stop epe-agent")
	awaitOutput(net.A, showAtA, "S-BFD restarting")
	net.C.Shell("systemctl reset-failed; systemctl start epe-agent")
	awaitOutput(net.A, showAtA, "S-BFD up")

	// With the marker of a shutdown there is no AdminDown, or the list would be held for minutes.
	net.C.Shell("mkdir /run/epe-agent/shutdown; systemctl stop epe-agent")
	awaitOutput(net.A, showAtA, "S-BFD down")

	far.Process.Stop(syscall.SIGKILL)
	far.Show("cleanup")
	net.A.Shell("ip route del 192.0.2.3; ip -M route del 16033")
	net.Must(os.WriteFile(configFile, before, 0o644))
	net.C.Shell("ip route del 192.0.2.1; ip -M route del 16001; ip -M route del 24000; epe-agent release 24000; systemctl start epe-agent")
	awaitReady(net)
	if routes := net.C.Shell("ip -6 route show table local"); strings.Contains(routes, "blackhole") {
		t.Errorf("the reflector is off, and its route is left:\n%s", routes)
	}
}
