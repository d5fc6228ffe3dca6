package check

import (
	"context"

	"epe-agent/internal/frr"
	"epe-agent/internal/problem"
)

// colouredRoutes prints what bgpd needs to send us its coloured routes.
func (c *checker) colouredRoutes(ctx context.Context) {
	if !c.config.FRRRoutes.Enable {
		return
	}
	lines, err := frr.MissingForColouredRoutes(ctx, c.config.VtyDir)
	if c.problems.AddFailure(problem.FRR, "running-config", err); err == nil && len(lines) > 0 {
		c.problems.Add(problem.Fault(problem.FRR, "frr-routes", "headend.frr-routes is on, and bgpd is not set up to send us its coloured routes").
			WithRemedy("paste these lines into vtysh after \"configure\", and save them").WithFix(lines...))
	}
}
