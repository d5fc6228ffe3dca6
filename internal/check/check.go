// Package check looks for what goes wrong in the field, and says how to mend
// each thing. It changes nothing.
package check

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"epe-agent/internal/agent"
	"epe-agent/internal/alloc"
	"epe-agent/internal/config"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/problem"
	"epe-agent/internal/report"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

type checker struct {
	config   *config.Config
	kernel   fib.Kernel
	view     sr.KernelView
	problems problem.List
}

// Run checks this router against a configuration. It also returns the SIDs that
// an agent would make, or nil if that cannot be told.
func Run(ctx context.Context, cfg *config.Config, kernel fib.Kernel) (problem.List, *status.Report) {
	c := &checker{config: cfg, kernel: kernel}
	var err error
	if c.view, err = fib.New(kernel, func() {}).Read(); err != nil {
		c.problems.AddFailure(problem.Kernel, "reading", err)
		return c.problems, nil
	}
	c.mpls()
	c.networkd(ctx)
	c.program()
	c.labelRange(ctx)
	c.srv6(ctx)
	storeReads := c.store()
	router := c.frr(ctx)
	if router == nil || !storeReads {
		return c.problems, nil
	}
	pass, err := c.preview(router)
	if err != nil {
		c.problems.AddFailure(problem.Kernel, "reading", err)
		return c.problems, nil
	}
	c.problems.Add(pass.Problems()...)
	if c.config.SRv6.Enable && pass.Plan.UsesLabels() {
		c.kernelHasMPLS()
	}
	c.input(pass.Plan.Peering)
	c.controllers(router)
	c.routeServers(ctx, pass.Plan.Peering)
	c.colouredRoutes(ctx)
	c.reversePath(pass.Plan.Peering)
	c.coreMTU(pass)
	c.running(ctx)
	return c.problems, pass.Planned()
}

// preview runs the agent's own planner.
func (c *checker) preview(router *epe.Router) (*report.Pass, error) {
	dependencies := agent.Dependencies{Disk: alloc.Dir(c.config.StateDir), Kernel: c.kernel}
	if c.config.UsesFRR() {
		dependencies.IGP = frr.NewIGP(c.config.VtyDir, func() {})
		defer dependencies.IGP.Stop()
	}
	loop, err := agent.NewLoop(c.config, dependencies)
	if err != nil {
		return nil, err
	}
	return loop.Preview(time.Now(), router)
}

func (c *checker) store() (reads bool) {
	dir := alloc.Dir(c.config.StateDir)
	if why := dir.Volatile(); why != "" && c.config.Durable {
		c.problems.Add(problem.Warning(problem.Store, "state-dir", "labels will not outlive a reboot: %s", why).
			WithFix(`state-dir = "/var/lib/epe-agent"  # or another place on a disk`))
	}
	_, err := alloc.Load(dir)
	if errors.Is(err, fs.ErrPermission) {
		c.problems.Add(problem.Fault(problem.Store, "reading", "%v", err).
			WithFix("sudo epe-agent check"))
	} else if err != nil {
		c.problems.Add(problem.Fault(problem.Store, "reading", "%v", err).
			WithFix(fmt.Sprintf("mv %s %[1]s.bad  # only if you have no backup", dir)))
	}
	return err == nil
}
