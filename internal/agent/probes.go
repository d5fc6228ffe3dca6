package agent

import (
	"epe-agent/internal/plan"
	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
)

// An Initiator runs the S-BFD probes: the real ones, or a test's.
type Initiator interface {
	// Probe makes the probes that run those given.
	Probe([]policy.Probe) error
	// Verdicts returns what they have found, or nil if none can be sent.
	Verdicts() map[policy.ProbeKey]policy.ProbeVerdict
}

// A Reflector answers other routers' S-BFD probes.
type Reflector interface {
	// Reflect says what to answer from now on. With nil, nothing is answered.
	Reflect(*policy.Reflection) error
}

// readVerdicts takes what the probes have found.
func (l *Loop) readVerdicts(in *plan.Inputs) {
	if l.initiator != nil {
		in.Verdicts = l.initiator.Verdicts()
	}
}

// probe starts and stops probes, and has the reflector answer for what the kernel forwards.
func (l *Loop) probe(p *plan.Plan, installed plan.Installed) (problems problem.List) {
	if l.initiator != nil {
		if err := l.initiator.Probe(p.Probes); err != nil {
			problems.Add(problem.Fault(problem.Liveness, "initiator", "segment lists are in use without S-BFD").Because(err).Retried())
		}
	}
	if l.reflector != nil {
		if err := l.reflector.Reflect(p.Reflection(installed, l.fib.InputIsOff)); err != nil {
			problems.Add(problem.Fault(problem.Liveness, "reflector", "S-BFD probes are not answered").Because(err).Retried())
		}
	}
	return problems
}
