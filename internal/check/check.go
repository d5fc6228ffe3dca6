// Package check looks for what goes wrong in the field, and says how to mend
// each thing. It changes nothing.
package check

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/user"
	"slices"
	"strings"

	"epe-agent/internal/agent"
	"epe-agent/internal/alloc"
	"epe-agent/internal/config"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// A Finding is something wrong.
type Finding struct {
	Fault bool // it would stop the agent or harm traffic; else it is a warning
	Text  string
	Fix   string // a command, or a line for the configuration
}

type checker struct {
	config   *config.Config
	kernel   fib.Kernel
	view     fib.View
	findings []Finding
}

func (c *checker) fault(fix, format string, args ...any) {
	c.findings = append(c.findings, Finding{true, sr.Printable(fmt.Sprintf(format, args...)), sr.Printable(fix)})
}

func (c *checker) warn(fix, format string, args ...any) {
	c.fault(fix, format, args...)
	c.findings[len(c.findings)-1].Fault = false
}

// Run checks this router against a configuration. It also returns the SIDs that
// an agent would make, or nil if that cannot be told.
func Run(ctx context.Context, cfg *config.Config, kernel fib.Kernel) ([]Finding, *status.Report) {
	c := &checker{config: cfg, kernel: kernel}
	var err error
	if c.view, err = fib.New(kernel, func() {}).Read(); err != nil {
		c.fault("", "%v", err)
		return c.findings, nil
	}
	if _, err := kernel.Setting(fib.LabelSpace); errors.Is(err, fs.ErrNotExist) {
		c.fault("modprobe -a mpls_router mpls_iptunnel", "the kernel has no MPLS routing")
	}
	if len(cfg.Rules.Core) == 0 {
		c.warn(`in [dataplane]: core-interfaces = ["eth0"]`,
			"there is no core interface, so labelled packets are dropped unless you switch MPLS input on yourself, and none are counted")
	}
	c.labelRange(frr.Blocks(ctx, cfg.VtyDir))
	storeReads := c.store()
	router := c.frr(ctx)
	if router == nil || !storeReads {
		return c.findings, nil
	}
	plan, report, err := agent.Preview(cfg, kernel, router)
	if err != nil {
		c.fault("", "%v", err)
		return c.findings, nil
	}
	for _, fault := range report.Faults {
		c.fault("", "%s", fault)
	}
	for _, warning := range report.Warnings {
		c.warn("", "%s", warning)
	}
	c.input(plan)
	c.controllers(router)
	c.reversePath(plan)
	return c.findings, report
}

func (c *checker) store() (reads bool) {
	dir := alloc.Dir(c.config.StateDir)
	if why := dir.Volatile(); why != "" && c.config.Durable {
		c.warn(`state-dir = "/var/lib/epe-agent"  # or another place on a disk`, "labels will not outlive a reboot: %s", why)
	}
	_, err := alloc.Load(dir)
	if errors.Is(err, fs.ErrPermission) {
		c.fault("sudo epe-agent check", "%v", err)
	} else if err != nil {
		c.fault(fmt.Sprintf("mv %s %[1]s.bad  # only if you have no backup", dir), "%v", err)
	}
	return err == nil
}

func (c *checker) frr(ctx context.Context) *epe.Router {
	router, err := frr.Read(ctx, c.config.VtyDir)
	socket := frr.Socket(c.config.VtyDir, "bgpd")
	switch me, _ := user.Current(); {
	case errors.Is(err, fs.ErrPermission) && me != nil:
		c.fault("usermod -aG frrvty "+me.Username, "this user may not open %s", socket)
	case err != nil:
		c.fault("sed -i s/^bgpd=no/bgpd=yes/ /etc/frr/daemons && systemctl restart frr", "bgpd does not answer on %s: %v", socket, err)
	case !router.ID.IsValid() && !c.config.Node.RouterID.IsValid(), router.ASN == 0 && c.config.Node.ASN == 0:
		c.fault(`in [node]: asn = 64500 and router-id = "192.0.2.1"`, "FRR's default instance has no AS or no router ID")
	}
	return router
}

func (c *checker) labelRange(blocks []frr.Block) {
	ours := c.config.Range
	fix := "in [labels]: range = [80000, 99999]  # or another that is clear"
	for _, block := range blocks {
		if block.Overlaps(ours) {
			c.fault(fix, "the label range %s overlaps FRR's %s %s", ours, block.Name, block.Range)
		}
	}
	held := 0
	for label := range c.view.Foreign {
		if ours.Contains(label) {
			held++
		}
	}
	if held > 0 {
		c.warn(fix, "other programs hold %d labels in the range %s, and may overwrite ours", held, ours)
	} else if ours.First < 15000 {
		c.warn(fix, "the label range %s is low, and zebra hands out labels from 16 upward", ours)
	}
}

func sysctl(path string, value int) string {
	swap := strings.NewReplacer("/", ".", ".", "/") // sysctl writes eth0.7 as eth0/7
	return fmt.Sprintf("sysctl -w net.%s=%d", swap.Replace(path), value)
}

func (c *checker) input(plan *epe.Plan) {
	var seen []string
	for _, peer := range plan.Peers {
		for _, link := range epe.Links(peer.Hops) {
			if on, _ := c.kernel.Setting(fib.InputSetting(link)); on != 0 && peer.Faces(link) && !slices.Contains(plan.Input, link) && !slices.Contains(seen, link) {
				seen = append(seen, link)
				c.fault(sysctl(fib.InputSetting(link), 0), "MPLS input is on for %s, so the peer %s can send traffic out of any exit", link, peer.Neighbor)
			}
		}
	}
}

// controllers finds those that would take the agent for a second connection of FRR's.
func (c *checker) controllers(router *epe.Router) {
	for _, controller := range c.config.Controllers {
		ours := controller.Session
		for _, theirs := range router.Sessions {
			if theirs.VRF != sr.DefaultVRF || theirs.Address != ours.Remote.Addr() || ours.Listen.IsValid() {
				continue
			}
			if !ours.Source.IsValid() && (!theirs.Local.IsValid() || c.isSourceFor(theirs)) || ours.Source.IsValid() && ours.Source == theirs.Local {
				c.fault(`in its [[controller]]: source = "another address of this router"`,
					"FRR also peers with the controller %s, and the agent would dial from the same address", ours.Name)
			}
		}
	}
}

// isSourceFor reports whether the kernel would choose the session's local
// address for a new connection to its neighbor.
func (c *checker) isSourceFor(s epe.Session) bool {
	source, err := fib.Source(s.Address)
	return err != nil || source == s.Local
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
			c.warn(sysctl(setting, 2), "strict rp_filter on %s would drop IPv4 traffic that falls back to IP lookup", link)
		}
	}
}
