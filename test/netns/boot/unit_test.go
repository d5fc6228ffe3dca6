package boot_test

import (
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"epe-agent/test/netns"
)

func theUnit(t *testing.T, net *netns.Reference) {
	status := net.C.Shell(`systemctl reload epe-agent; systemctl show -p StatusText -p WatchdogUSec -p NRestarts epe-agent
		pid=$(systemctl show -P MainPID epe-agent); ps -o user= $pid; grep CapEff /proc/$pid/status; systemd-analyze security epe-agent | tail -1`)
	t.Log(status)
	const capabilities = "0000008000003400" // CAP_BPF, CAP_NET_RAW, CAP_NET_ADMIN and CAP_NET_BIND_SERVICE
	contains(t, status, "SIDs: 5 up, 0 on backup; controllers: 1 of 1 up", "WatchdogUSec=1min", "NRestarts=0", "epe-age", capabilities)
	if score, err := strconv.ParseFloat(regexp.MustCompile(`service: (\S+)`).FindStringSubmatch(status)[1], 64); err != nil || score >= 3 {
		t.Errorf("its exposure is %v, %v; want under 3", score, err)
	}
}

func besideNetworkd(t *testing.T, net *netns.Reference) {
	const network = "/etc/systemd/network/spare.network"
	const foreign = "echo left: $(ip route show 198.19.0.0/24; ip nexthop show dev spare protocol 209)."
	// reconfigure adds a foreign route and next hop, and has networkd configure their link again.
	reconfigure := func() {
		net.C.Shell("systemctl restart systemd-networkd")
		awaitOutput(net.C, "networkctl --no-legend list spare", "configured")
		net.C.Shell("ip route replace 198.19.0.0/24 dev spare proto 209; ip nexthop replace id 4242 dev spare proto 209; networkctl reconfigure spare")
		awaitOutput(net.C, "networkctl --no-legend list spare", "configured")
	}
	// networkd waits for udev's record of a link, and the guest has no udev.
	net.C.Shell("ip link add spare up type dummy; mkdir -p /run/udev/data; echo I:1 >/run/udev/data/n$(cat /sys/class/net/spare/ifindex)")
	net.Must(os.WriteFile(network, []byte("[Match]\nName=spare\n[Network]\nIPv6AcceptRA=no\n"), 0o644))
	reconfigure()
	awaitOutput(net.C, foreign, "left: .")
	said := net.C.Shell("epe-agent check")
	contains(t, said, "systemd-networkd deletes the agent's and FRR's routes", "systemd-networkd deletes the agent's and FRR's next hops")

	// Do as check says.
	for line := range strings.Lines(said) {
		if line = strings.TrimSpace(line); strings.Contains(line, "networkd.conf.d") {
			net.C.Shell(line)
		} else if setting, ok := strings.CutPrefix(line, "in [Network]: "); ok {
			net.C.Shell("echo " + setting + " >>" + network)
		}
	}
	reconfigure()
	contains(t, net.C.Shell(foreign), "198.19.0.0/24", "id 4242")
	if said := net.C.Shell("epe-agent check"); strings.Contains(said, "networkd") {
		t.Fatalf("check still says:\n%s", said)
	}
	net.C.Shell("systemctl stop systemd-networkd.socket systemd-networkd; ip link del spare; rm -r /etc/systemd/networkd.conf.d " + network)
}

func port179(_ *testing.T, net *netns.Reference) {
	net.Must(os.WriteFile(configFile, []byte(firstConfig+"listen = \"10.0.3.3:179\"\n"), 0o644))
	net.C.Shell("systemctl reload epe-agent")
	awaitOutput(net.C, "epe-agent show controllers", "--listenon")

	// All of bgpd's sessions here are over IPv6.
	net.C.Daemon("bgpd").Stop(syscall.SIGTERM)
	net.C.Start("bgpd", "--listenon", "::", "-f", "bgpd.conf", "-P", "0", "--vty_socket", net.C.VtyDir(), "-z", net.C.VtyDir()+"/zserv.api")
	net.X.Daemon("gobgpd").Stop(syscall.SIGKILL)
	net.X.GoBGP(1, "192.0.2.100", strings.NewReplacer("passive-mode = true", "", "idle-hold-time-after-reset", "connect-retry").
		Replace(netns.GoBGPNeighbor("10.0.3.3", 1, "", "ls")))
	awaitOutput(net.C, "ss -Htn state established sport 179", "10.0.3.100")
	awaitReady(net)
}

func shutDown(t *testing.T, net *netns.Reference) {
	// This stops the services as a reboot does, and leaves the power on.
	const target = "[Unit]\nDefaultDependencies=no\nRequires=shutdown.target\nAfter=shutdown.target\n"
	net.Must(os.WriteFile("/run/systemd/system/almost-off.target", []byte(target), 0o644))
	net.C.Shell("systemctl start --no-block almost-off.target")
	awaitOutput(net.C, "echo $(systemctl is-active epe-agent).", "inactive.")
	net.X.AwaitLabels()
	contains(t, net.X.Daemon("gobgpd").Log(), "the router is shutting down")
}
