package check

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/problem"
)

func (c *checker) kernelHasMPLS() {
	if _, err := c.kernel.Setting(fib.LabelSpace); errors.Is(err, fs.ErrNotExist) {
		c.problems.Add(problem.Fault(problem.Kernel, "mpls", "the kernel has no MPLS routing").
			WithFix("modprobe -a mpls_router mpls_iptunnel"))
	}
}

func (c *checker) mpls() {
	if !c.config.SRv6.Enable { // with SRv6, only the plan can tell whether labels are needed
		c.kernelHasMPLS()
	}
	if len(c.config.Rules.Core) == 0 && c.config.UsesFRR() { // a server takes in no labelled packets
		c.problems.Add(problem.Warning(problem.Input, "core-interfaces",
			"there is no core interface, so labelled packets are dropped unless you switch MPLS input on yourself, and none are counted or get ICMP errors").
			WithFix(`in [dataplane]: core-interfaces = ["eth0"]`))
	}
}

func sysctl(path string, value int) string {
	swap := strings.NewReplacer("/", ".", ".", "/") // sysctl writes eth0.7 as eth0/7
	return fmt.Sprintf("sysctl -w net.%s=%d", swap.Replace(path), value)
}

// input finds the links on which an outsider could send us labelled packets.
func (c *checker) input(plan *epe.Plan) {
	var seen []string
	for _, peer := range plan.Peers {
		for _, link := range epe.Links(peer.Hops) {
			exposed := peer.IsOutsiderOn(link) && !slices.Contains(plan.Input, link)
			if !exposed || slices.Contains(seen, link) {
				continue
			}
			if on, _ := c.kernel.Setting(fib.InputSetting(link)); on != 0 {
				seen = append(seen, link)
				c.problems.Add(problem.Fault(problem.Input, link, "MPLS input is on for %s, so the peer %s can send traffic out of any exit", link, peer.Neighbor).
					WithFix(sysctl(fib.InputSetting(link), 0)))
			}
		}
	}
}

// reversePath finds an rp_filter that would drop what the lookup backup pops:
// those packets come in on lo, or the VRF, with sources that are not routed there.
func (c *checker) reversePath(plan *epe.Plan) {
	var seen []string
	for _, sid := range plan.SIDs {
		if len(sid.Route.Backups) == 0 {
			continue
		}
		link := sid.Route.Backups[len(sid.Route.Backups)-1][0].Link
		if slices.Contains(seen, link) {
			continue
		}
		seen = append(seen, link)
		setting := "ipv4/conf/" + link + "/rp_filter"
		all, _ := c.kernel.Setting("ipv4/conf/all/rp_filter")
		if own, _ := c.kernel.Setting(setting); max(all, own) == 1 { // the kernel takes the higher
			c.problems.Add(problem.Warning(problem.Kernel, setting, "strict rp_filter on %s would drop IPv4 traffic that falls back to IP lookup", link).
				WithFix(sysctl(setting, 2)))
		}
	}
}
