package check

import (
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"os/user"

	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

func (c *checker) frr(ctx context.Context) *epe.Router {
	if !c.config.UsesFRR() {
		c.unusedFRR(ctx)
		return &epe.Router{}
	}
	bgpd, err := frr.Inspect(ctx, c.config.VtyDir)
	if bgpd.LogsCommands {
		c.problems.Add(problem.Warning(problem.FRR, "log commands",
			"FRR has \"log commands\", so it logs each of the agent's queries: about %d lines a day", frr.QueriesPerDay).
			WithFix(`vtysh -c configure -c 'no log commands' -c end -c write`))
	}
	router := bgpd.Router
	socket := frr.Socket(c.config.VtyDir, "bgpd")
	switch me, _ := user.Current(); {
	case errors.Is(err, fs.ErrPermission) && me != nil:
		c.problems.Add(problem.Fault(problem.FRR, "bgpd", "this user may not open %s", socket).
			WithFix("usermod -aG frrvty " + me.Username))
	case errors.Is(err, fs.ErrNotExist) && !exists(c.config.VtyDir) && !exists("/etc/frr"):
		c.problems.Add(problem.Fault(problem.FRR, "bgpd", "FRR is not installed: bgpd does not answer on %s", socket).
			WithRemedy("install it, or make this a headend without it").
			WithFix("in [frr]: enable = false", `in [node]: asn = 64500 and router-id = "192.0.2.1"`))
	case err != nil:
		c.problems.Add(problem.Fault(problem.FRR, "bgpd", "bgpd does not answer on %s: %v", socket, err).
			WithFix("sed -i s/^bgpd=no/bgpd=yes/ /etc/frr/daemons && systemctl restart frr"))
	case !router.ID.IsValid() && !c.config.Node.RouterID.IsValid(), router.ASN == 0 && c.config.Node.ASN == 0:
		c.problems.Add(problem.Fault(problem.FRR, "identity", "FRR's default instance has no AS or no router ID").
			WithFix(`in [node]: asn = 64500 and router-id = "192.0.2.1"`))
	}
	return router
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// unusedFRR warns of a bgpd that has neighbors, though the agent has been told to do without it.
func (c *checker) unusedFRR(ctx context.Context) {
	if router, err := frr.Read(ctx, c.config.VtyDir); err == nil && len(router.Sessions) > 0 {
		c.problems.Add(problem.Warning(problem.FRR, "enable",
			"frr.enable is false, but bgpd runs here: its peers get no SIDs, and nothing keeps MPLS input off toward them").
			WithFix("in [frr]: enable = true"))
	}
}

func (c *checker) labelRange(ctx context.Context) {
	var blocks []frr.Block
	if c.config.UsesFRR() {
		blocks = frr.Blocks(ctx, c.config.VtyDir)
	}
	ours := c.config.Range
	fix := "in [labels]: range = [80000, 99999]  # or another that is clear"
	for _, block := range blocks {
		if block.Overlaps(ours) {
			c.problems.Add(problem.Fault(problem.Labels, block.Name, "the label range %s overlaps FRR's %s %s", ours, block.Name, block.Range).
				WithFix(fix))
		}
	}
	held := 0
	for label := range c.view.Foreign {
		if ours.Contains(label) {
			held++
		}
	}
	if held > 0 {
		c.problems.Add(problem.Warning(problem.Labels, "range", "other programs hold %d labels in the range %s, and may overwrite ours", held, ours).
			WithFix(fix))
	} else if ours.First < 15000 && c.config.UsesFRR() {
		c.problems.Add(problem.Warning(problem.Labels, "range", "the label range %s is low, and zebra hands out labels from 16 upward", ours).
			WithFix(fix))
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
			if mayShareSource(ours.Source, theirs) {
				c.problems.Add(problem.Fault(problem.Controller, ours.Name,
					"FRR also peers with the controller %s, and the agent would dial from the same address", ours.Name).
					WithFix(`in its [[controller]]: source = "another address of this router"`))
			}
		}
	}
}

// mayShareSource reports whether the agent may dial a session's neighbor from that
// session's local address. If no source is configured, the kernel chooses one.
func mayShareSource(configured netip.Addr, s epe.Session) bool {
	if configured.IsValid() {
		return configured == s.Local
	}
	if !s.Local.IsValid() {
		return true
	}
	source, err := fib.Source(s.Address)
	return err != nil || source == s.Local
}
