package boot_test

import (
	"net/netip"
	"os"
	"testing"

	"epe-agent/test/netns"
)

// srv6 has the packaged agent do each thing that SRv6 asks of the unit's sandbox.
func srv6(t *testing.T, net *netns.Reference) {
	const steered, bindingSID = "198.51.100.77", "fc00:c::1"
	before, err := os.ReadFile(configFile)
	net.Must(err)
	net.C.IP("route add fc00:e::/48 via " + netns.PeerE)
	net.A.IP("route add " + steered + " via 10.0.0.3")
	net.Must(os.WriteFile(configFile, []byte(string(before)+`
[srv6]
enable = true
source = "2001:db8:c::c"
locator = "fc00:c::/64"
[[policy]]
color = 6
endpoint = "::"
path = [{ segments = ["fc00:e::1"], binding-sid = "`+bindingSID+`" }]
[[steer]]
prefixes = ["`+steered+`"]
color = 6
endpoint = "::"
`), 0o644))
	net.C.Shell("systemctl reload epe-agent")
	contains(t, net.C.Shell("ip sr tunsrc show"), "2001:db8:c::c")
	net.Send(netns.Probe{From: net.Core, To: steered}).Expect("E/c")
	net.Send(netns.Probe{From: net.Core, SIDs: []netip.Addr{netip.MustParseAddr(bindingSID), netip.MustParseAddr(netns.Far6)}, To: netns.Far4}).Expect("E/c")
	awaitOutput(net.A, "ping -c1 -W1 -M do -s 1472 "+steered+" 2>&1 || true", "1436")

	net.Must(os.WriteFile(configFile, before, 0o644))
	net.C.Shell("systemctl reload epe-agent; epe-agent release " + bindingSID + "; ip route del fc00:e::/48")
	net.A.IP("route del " + steered)
	contains(t, net.C.Shell("head -c 12 /var/lib/epe-agent/labels.json"), `"version":1`)
	if left := net.C.Shell("ip -6 rule | grep 209 || true; ip sr tunsrc show"); left != "tunsrc addr ::\n" {
		t.Errorf("SRv6 is off, and this is left:\n%s", left)
	}
}
