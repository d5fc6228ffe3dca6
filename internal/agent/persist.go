package agent

import (
	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
)

// persist writes the store. If that fails, new labels go out without the P flag.
func (l *Loop) persist(in *plan.Inputs, p *plan.Plan) (stored plan.Stored, problems problem.List) {
	stored.Err = l.labels.Save()
	problems.AddFailure(problem.Store, "write", stored.Err)
	if !in.Config.Durable {
		stored.Volatile = plan.NotDurable
	} else if stored.Volatile = l.labels.Volatile(); stored.Volatile != "" {
		problems.Add(problem.Warning(problem.Store, "state-dir",
			"labels will not outlive a reboot, and go out without the P flag: %s", stored.Volatile))
	}
	stored.Durable = make([]bool, len(p.SIDs))
	for i, s := range p.SIDs {
		stored.Durable[i] = stored.Volatile == "" && l.labels.Synced(s.SID)
	}
	return stored, problems
}
