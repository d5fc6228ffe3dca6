// Package boot_test holds the tests that need a guest of their own. Each runs on
// the host, boots the guest, and runs itself again inside.
package boot_test

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"epe-agent/test/netns"
	"epe-agent/test/netns/machine"
)

// chapters share one boot under systemd, and one reference network whose C is the
// guest itself. They run in order. From the manual's on, each finds the Debian
// package installed and running, with gobgpd as its controller and these labels:
// 80000 to 80002 for F, 80003 for D and 80004 for E. Each leaves it so, but for the last few.
var chapters = []struct {
	title string
	run   func(*testing.T, *netns.Reference)
}{
	{"the manual's commands do as it says", theManual},
	{"it runs as its own user, with few capabilities, a watchdog and a status line", theUnit},
	{"a TCP transfer completes through an exit with a smaller MTU", transferThroughASmallerExit},
	{"an upgrade under traffic restarts it, and every packet is forwarded and counted", upgradeUnderTraffic},
	{"the scripts honour policy-rc.d, and survive a failed start", obstacles},
	{"check warns of systemd-networkd until it is told to keep foreign routes", besideNetworkd},
	{"it probes and reflects, and says AdminDown only for a restart", probes},
	{"it encapsulates in SRv6, binds a SID, and relays ICMP errors", srv6},

	// These take the router apart.
	{"removing it withdraws the SIDs before the routes go, and a reinstall brings them back", removeAndReinstall},
	{"a purge leaves nothing", purge},
	{"the same unit runs on a server with no FRR", withoutFRR},
	{"the last release's package is upgraded and rolled back without loss", upgradeFromTheLastRelease},
	{"the rpm installs and upgrades", installRPM},
	{"a controller can dial port 179", port179},
	{"the SIDs are withdrawn when the router shuts down", shutDown},
	{"the rpm erases", eraseRPM},
}

func TestThePackageUnderSystemd(t *testing.T) {
	if !machine.Inside() {
		args := again(t)
		onHost(t, "make package ARCHES=amd64; rm -f build/lab/*.deb build/lab/*.rpm; cp build/packages/* build/lab/")
		if err := machine.PackageLastRelease(); err != nil {
			t.Fatal(err)
		}
		if err := (machine.Job{Args: args, Stdout: os.Stdout, Systemd: true}).Run(t.Context()); err != nil {
			t.Fatal(err)
		}
		return
	}
	net := netns.NewReference(t)
	defer func() {
		if t.Failed() {
			t.Log(net.C.Try("journalctl", "-n", "40"))
		}
	}()
	start := time.Now()
	for _, chapter := range chapters {
		t.Logf("%3.0f s: %s", time.Since(start).Seconds(), chapter.title)
		chapter.run(t, net)
	}
}

var build = sync.OnceValue(func() error { return machine.Build("./test/netns/boot") })

// again returns the command that runs this test in the guest.
func again(t *testing.T, args ...string) []string {
	if err := build(); err != nil {
		t.Fatal(err)
	}
	return append([]string{"boot.test", "-test.v", "-test.run", "^" + t.Name() + "$"}, args...)
}

// onHost runs a script at the top of the source tree.
func onHost(t *testing.T, script string, args ...string) string {
	t.Helper()
	cmd := exec.Command("sh", append([]string{"-ec", script, "sh"}, args...)...)
	cmd.Dir = "../../.."
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

const configFile = "/etc/epe-agent/config.toml"

// contains checks that text has each of wants, however it is spaced or wrapped.
func contains(t *testing.T, text string, wants ...string) {
	t.Helper()
	flat := strings.Join(strings.Fields(text), " ")
	for _, want := range wants {
		if !strings.Contains(flat, want) {
			t.Fatalf("%q is missing from:\n%s", want, text)
		}
	}
}

// awaitOutput waits until a script on the node prints some text.
func awaitOutput(n *netns.Node, script, want string) {
	n.Helper()
	n.Until(script+" prints "+want, func() error {
		if out, _ := n.Try("sh", "-c", script); !strings.Contains(out, want) {
			return fmt.Errorf("it prints %s", out)
		}
		return nil
	})
}

// awaitReady waits until the service has its SIDs and its controller.
func awaitReady(net *netns.Reference) {
	net.Helper()
	awaitOutput(net.C, "systemctl show -P StatusText epe-agent", "SIDs: 5 up, 0 on backup")
	net.X.AwaitLabels(80000, 80001, 80002, 80003, 80004)
}

func mainPID(net *netns.Reference) string {
	net.Helper()
	return net.C.Shell("systemctl show -P MainPID epe-agent")
}
