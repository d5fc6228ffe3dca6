package boot_test

import (
	"fmt"
	"os"
	"testing"

	"epe-agent/test/netns"
	"epe-agent/test/netns/machine"
)

const (
	installDeb  = "dpkg -i /lab/epe-agent_*_amd64.deb 2>&1"
	firstConfig = "[dataplane]\ncore-interfaces = [\"core\"]\n[[controller]]\naddress = \"10.0.3.100\"\n"
)

func upgradeUnderTraffic(t *testing.T, net *netns.Reference) { upgrade(t, net, installDeb) }

// upgrade runs a command that must replace the running agent, with traffic under a label that has had none.
func upgrade(t *testing.T, net *netns.Reference, command string) {
	t.Helper()
	before, stream := mainPID(net), net.Stream(net.Labelled(80001))
	net.C.Shell(command)
	sent := stream().Expect("F/c1").Sent
	if mainPID(net) == before {
		t.Fatalf("process %s was not replaced", before)
	}
	contains(t, net.C.Shell("epe-agent show 80001"), fmt.Sprintf(" %d packets", sent))
	if got := net.C.Shell("systemctl is-enabled epe-agent"); got != "enabled\n" {
		t.Fatalf("the unit is %s", got)
	}
	awaitReady(net)
}

func obstacles(t *testing.T, net *netns.Reference) {
	// The scripts are called as dpkg calls them, which is far quicker than installing again.
	const policy, scripts = "/usr/sbin/policy-rc.d", "/var/lib/dpkg/info/epe-agent."
	before := mainPID(net)
	net.Must(os.WriteFile(policy, []byte("#!/bin/sh\nexit 101\n"), 0o755))
	contains(t, net.C.Shell("exec 2>&1; "+scripts+"postinst configure 0.1.0; "+scripts+"prerm remove"), "its routes stay in the kernel")
	net.Must(os.Remove(policy))
	if _, err := os.Stat("/run/epe-agent/removal"); err == nil || mainPID(net) != before {
		t.Fatalf("process %s became %s, and the search for the marker gives %v", before, mainPID(net), err)
	}

	net.Must(os.WriteFile(configFile, []byte("nonsense"), 0o644))
	contains(t, net.C.Shell(scripts+"postinst configure 0.1.0 2>&1"), "the service did not start") // and it exits with 0
	net.Send(net.Labelled(80003)).Expect("D/c")
	net.Must(os.WriteFile(configFile, []byte(firstConfig), 0o644))
	net.C.Shell("systemctl start epe-agent")
	awaitReady(net)
}

// gobgpd has graceful restart, so it would keep the SIDs for 30 seconds if the session merely closed.
func removeAndReinstall(t *testing.T, net *netns.Reference) {
	awaitOutput(net.C, "systemctl show -P StatusText epe-agent", "controllers: 1 of 1 up")
	done := make(chan error, 1)
	go func() {
		_, err := net.C.Try("dpkg", "-r", "epe-agent")
		done <- err
	}()
	awaitOutput(net.C, "echo routes: $(ip -M route | wc -l).", "routes: 0.")
	if learned, err := net.X.Learned(); err != nil || len(learned) > 0 {
		t.Fatalf("the routes are gone, and the controller has %v, %v", learned, err)
	}
	net.Must(<-done)
	contains(t, net.X.Daemon("gobgpd").Log(), "epe-agent is being removed")
	contains(t, net.C.Shell(installDeb+"; echo is $(systemctl is-enabled epe-agent) and $(systemctl is-active epe-agent)"), "is enabled and active")
	awaitReady(net)
}

func purge(t *testing.T, net *netns.Reference) {
	left := net.C.Shell(`dpkg --purge epe-agent >/dev/null; ip -M route; pgrep -x epe-agent || true
		grep -x 1 /proc/sys/net/mpls/conf/core/input || true; find /etc /usr /var/lib /sys/fs/bpf /run -xdev -name '*epe-agent*'`)
	if programs := net.C.CountingPrograms("core", "lo"); left != "" || programs > 0 {
		t.Fatalf("%d programs are left, and this:\n%s", programs, left)
	}
}

// start configures a package that has just been installed.
func start(net *netns.Reference) {
	net.Helper()
	net.Must(os.WriteFile(configFile, []byte(firstConfig), 0o644))
	net.C.Shell("systemctl enable --now epe-agent")
	awaitReady(net)
}

// dpkg runs the last release's own removal scripts during this upgrade.
func upgradeFromTheLastRelease(t *testing.T, net *netns.Reference) {
	net.C.Shell("mkdir old new; cp /lab/*.deb new; cp " + machine.LastReleasePackage + " old; dpkg -i old/*")
	start(net)
	guide := net.Guide("guides/upgrade.md", net.C)
	underTraffic := func(section string) (sent int) {
		before, stream := mainPID(net), net.Stream(net.Labelled(80001))
		if guide.Through(section); mainPID(net) == before {
			t.Fatalf("process %s was not replaced", before)
		}
		awaitReady(net)
		return stream().Expect("F/c1").Sent
	}
	sent := underTraffic("Upgrade")
	contains(t, net.C.Shell("epe-agent show 80001"), fmt.Sprintf(" %d packets", sent))
	underTraffic("Roll back")
}

func installRPM(t *testing.T, net *netns.Reference) {
	net.C.Shell("dpkg --purge epe-agent")
	// Debian's rpm knows nothing of the packages that dpkg has installed.
	net.C.Shell("rpm -i --nodeps /lab/epe-agent-*.x86_64.rpm")
	start(net)
	upgrade(t, net, "rpm -U --nodeps --replacepkgs /lab/epe-agent-*.x86_64.rpm")
}

func eraseRPM(t *testing.T, net *netns.Reference) {
	if left := net.C.Shell("rpm -e epe-agent >/dev/null; ip -M route; find /etc/systemd /usr/bin /usr/lib/systemd -name '*epe-agent*'"); left != "" {
		t.Fatalf("this is left:\n%s", left)
	}
}
