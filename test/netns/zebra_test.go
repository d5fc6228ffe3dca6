package netns

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
)

// The announcements of 12,000 routes are more than zebra's smallest buffer holds.
func TestABusyZebraSurvivesAChangeOfPath(t *testing.T) {
	t.Parallel()
	lab, server, access := newServer(t)
	server.startZebra()
	prefixes := make([]string, 12_000)
	for n := range prefixes {
		prefixes[n] = fmt.Sprintf(`"20.%d.%d.0/24"`, n/256, n%256)
	}
	config := fmt.Sprintf(serverConfig, 16003, `{ color = 1, endpoint = "192.0.2.3", prefixes = [`+strings.Join(prefixes, ",")+"] }")
	agent := server.Agent(config).Launch()
	agent.AwaitProblem("zebra has room to hear of 2730 routes at once")
	awaitGroups := func(what string, done func(groups, members string) bool) {
		server.Until(what, func() error {
			groups, members := server.Run("ip", "nexthop", "list", "groups"), server.Run("ip", "nexthop", "list", "dev", "p")
			if !done(groups, members) {
				return fmt.Errorf("the kernel has %s%s", groups, members)
			}
			return nil
		})
	}
	awaitGroups("all five groups are there", func(groups, _ string) bool { return strings.Count(groups, "proto 209") == 5 })

	step(t, "the path changes while zebra reads nothing")
	zebra := server.Daemon("zebra")
	agent.Rewrite(strings.Replace(config, "77]", "78]", 1))
	zebra.Signal(syscall.SIGSTOP)
	agent.Process.Signal(syscall.SIGHUP)
	awaitGroups("the change has begun", func(_, members string) bool { return strings.Contains(members, "17003/78") })
	zebra.Signal(syscall.SIGCONT)
	awaitGroups("the change is over", func(_, members string) bool { return !strings.Contains(members, "17003/77") })
	for _, to := range []string{"20.0.0.1", "20.23.0.1", "20.46.223.1"} {
		lab.Send(Probe{From: access, To: to, Flows: 20}).Expect("P/a 17003 78")
	}
	server.IP("route add 20.255.0.0/24 via 10.0.0.2")
	server.Until("zebra still follows the kernel", func() error {
		_, err := server.Try("sh", "-c", "vtysh --vty_socket "+server.VtyDir()+" -d zebra -c 'show ip route kernel' | grep 20.255.0.0/24")
		return err
	})

	step(t, "with the buffer that FRR's package gives it, one group would do")
	zebra.Stop(syscall.SIGTERM)
	server.FRRFlags = []string{"-s", "90000000"}
	server.startZebra()
	server.Until("the warning has gone", func() error {
		if agent.Show("reload"); len(agent.Report().Warnings) > 0 {
			return fmt.Errorf("the warnings are %q", agent.Report().Warnings)
		}
		return nil
	})
}
