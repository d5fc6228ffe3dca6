// Package boot_test holds the tests that need a guest of their own. Each runs on
// the host, boots the guest, and runs itself again inside.
package boot_test

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"epe-agent/test/netns"
	"epe-agent/test/netns/machine"
)

var build = sync.OnceValue(func() error { return machine.Build("./test/netns/boot") })

func again(t *testing.T, args ...string) []string {
	if err := build(); err != nil {
		t.Fatal(err)
	}
	return append([]string{"boot.test", "-test.v", "-test.run", "^" + t.Name() + "$"}, args...)
}

func TestThePackageUnderSystemd(t *testing.T) {
	if !machine.Inside() {
		args := again(t)
		cmd := exec.Command("sh", "-ec", "make package ARCHES=amd64 FORMATS=deb; rm -f build/lab/*.deb; cp build/packages/*.deb build/lab/")
		cmd.Dir = "../../.."
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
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
	net.C.Shell("cp /lab/*.deb .")
	if out, err := net.C.Agent(netns.EgressConfig).Command("check"); err == nil || !strings.Contains(out, "modprobe -a mpls_router") {
		t.Fatalf("before the MPLS modules are loaded, check says %s", out)
	}
	t.Setenv("PATH", "/usr/bin:/usr/sbin:"+os.Getenv("PATH")) // the package's binary, from here on
	for _, page := range []string{"getting-started.md", "monitoring.md", "troubleshooting.md"} {
		follow(t, net, page)
	}

	t.Log("it runs as its own user, with two capabilities, a watchdog and a status line")
	status := net.C.Shell(`systemctl reload epe-agent; systemctl show -p StatusText -p WatchdogUSec -p NRestarts epe-agent
		pid=$(systemctl show -P MainPID epe-agent); ps -o user= $pid; grep CapEff /proc/$pid/status; systemd-analyze security epe-agent | tail -1`)
	t.Log(status)
	for _, want := range []string{"SIDs: 5 up, 0 on backup; controllers: 1 of 1 up", "WatchdogUSec=1min", "NRestarts=0", "epe-age", "0000008000001000"} {
		if !strings.Contains(status, want) {
			t.Errorf("%q is missing", want)
		}
	}
	if score, err := strconv.ParseFloat(regexp.MustCompile(`service: (\S+)`).FindStringSubmatch(status)[1], 64); err != nil || score >= 3 {
		t.Errorf("its exposure is %v, %v; want under 3", score, err)
	}

	t.Log("a reinstall under traffic restarts it, and every packet is forwarded and counted")
	pid := func() string { return net.C.Shell("systemctl show -P MainPID epe-agent") }
	before, stream := pid(), net.Stream(net.Labelled(80001))
	net.C.Shell("dpkg -i epe-agent_*_amd64.deb")
	sent := stream().Expect("F/c1").Sent
	if shown := net.C.Shell("epe-agent show 80001"); pid() == before || !strings.Contains(shown, fmt.Sprintf(" %d packets", sent)) {
		t.Fatalf("%d packets were sent; process %s became %s, which shows\n%s", sent, before, pid(), shown)
	}

	t.Log("a purge leaves nothing")
	left := net.C.Shell(`dpkg --purge epe-agent >/dev/null; ip -M route; tc filter show dev core ingress; pgrep -x epe-agent || true
		grep -x 1 /proc/sys/net/mpls/conf/core/input || true; find /etc /usr /var/lib /sys/fs/bpf /run -xdev -name '*epe-agent*'`)
	if left != "" {
		t.Fatalf("this is left:\n%s", left)
	}
}
