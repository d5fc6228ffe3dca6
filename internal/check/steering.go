package check

import (
	"context"
	"slices"

	"epe-agent/internal/frr"
	"epe-agent/internal/problem"
	"epe-agent/internal/status"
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

// running adds what only a running agent knows: where traffic is being lost, and
// what is wrong with its controllers' policies. These are warnings here, as the
// file that is being checked may be the one that mends them.
func (c *checker) running(ctx context.Context) {
	r, err := status.Client(c.config.Socket).Report(ctx, status.PolicyStates)
	if err != nil {
		return
	}
	for _, p := range r.Problems {
		aboutTraffic := p.Kind == problem.Traffic || p.Kind == problem.Policy || p.Kind == problem.Steering
		known := slices.ContainsFunc(c.problems, func(ours problem.Problem) bool { return ours.What == p.What })
		if aboutTraffic && !known {
			c.problems.Add(problem.Warning(p.Kind, p.Subject, "in the running agent, %s", p.What).WithRemedy("%s", p.Remedy))
		}
	}
}
