package plan

import (
	"cmp"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
)

// awaitIGP reports whether the routes from before a restart must stay because a
// policy lacks a SID that the IGP may yet supply. To call it invalid would be a guess.
func (p *planner) awaitIGP() bool {
	if !p.in.IGP.Incomplete || !slices.ContainsFunc(p.Policies, policy.Policy.LacksSID) {
		return false
	}
	p.Problems.Add(problem.Warning(problem.FRR, "igp restart", "policy routes stay as they were before the restart, for up to %s, while %s",
		p.in.Config.PolicyWait, cmp.Or(p.in.IGP.Missing, "the IGP's database fills")))
	return true
}
