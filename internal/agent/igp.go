package agent

import (
	"time"

	"epe-agent/internal/igp"
	"epe-agent/internal/plan"
	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
)

// An IGP has the databases of IS-IS and OSPF: FRR's, or a test's.
type IGP interface {
	// View returns them, and keeps them up to date until Stop. One that can no
	// longer be read stands for staleTime.
	View(staleTime time.Duration) igp.View
	Stop()
}

// readIGP takes the IGP's databases, but only while a path needs them.
func (l *Loop) readIGP(in *plan.Inputs) {
	switch {
	case l.igp == nil:
		in.IGP.Missing = "there is no IGP database, as frr.enable is false"
	case policy.NeedsIGP(in.RIB.Entries):
		in.IGP = l.igp.View(in.Config.FRRStaleTime)
	default:
		l.igp.Stop()
	}
	if in.IGP.Silent != "" {
		in.Problems.Add(problem.Warning(problem.FRR, "igp",
			"segments resolve by the IGP's last database, for up to %s: %s", in.Config.FRRStaleTime, in.IGP.Silent))
	}
}
