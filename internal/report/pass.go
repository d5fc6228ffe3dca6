// Package report turns a finished pass of the loop into what operators read:
// the views behind show and the metrics, systemd's status line, and the log's
// lines. It does no I/O of its own.
package report

import (
	"slices"

	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// A Pass is what one turn of the loop saw, planned and did. It is not changed
// afterwards, so any goroutine may read it.
type Pass struct {
	In   *plan.Inputs
	Plan *plan.Plan // nil until FRR has answered
	Out  plan.Outcome
	// KernelErr is why the kernel could not be read, if the rest is from an earlier pass.
	KernelErr error
}

// Unread returns the pass to show when the kernel cannot be read: the last one,
// if there is one, with the present time and the error.
func Unread(last *Pass, in *plan.Inputs, err error) *Pass {
	if last == nil {
		return &Pass{In: in, KernelErr: err}
	}
	kept := *last.In
	kept.Now = in.Now
	return &Pass{In: &kept, Plan: last.Plan, Out: last.Out, KernelErr: err}
}

// Problems returns those of every stage.
func (p *Pass) Problems() problem.List {
	all := slices.Concat(p.In.Problems, p.planned().Problems, p.Out.Problems, p.Out.Steered.Problems)
	all.AddFailure(problem.Kernel, "reading", p.KernelErr)
	return all
}

var noPlan plan.Plan

// planned returns the plan, or an empty one if there is none yet.
func (p *Pass) planned() *plan.Plan {
	if p == nil || p.Plan == nil {
		return &noPlan
	}
	return p.Plan
}

// A sid is a SID of the plan, and what became of it.
type sid struct {
	*plan.SID
	kernel     sr.Forwarding
	persistent bool
}

func (p *Pass) sid(s *plan.SID) sid {
	return sid{s, p.Out.Installed.Of(s), p.Out.Stored.Persistent(s)}
}

func (s sid) state() string {
	switch {
	case s.Peering != nil && s.Peering.Drained && s.kernel.Primary:
		return status.Drained
	case s.InUse() && s.kernel.Primary:
		return status.Primary
	case s.Routed && len(s.kernel.Hops) > 0:
		return status.Backup
	case s.Configured || s.Routed:
		return status.Down
	default:
		return status.Reserved
	}
}

func (s sid) reason() string {
	if s.kernel.Err != nil {
		return sr.Printable(s.kernel.Err.Error())
	}
	if s.state() == status.Drained {
		return sr.Printable(s.Peering.WhyDrained)
	}
	if s.Why == "" && s.Routed && s.state() != status.Primary {
		return plan.ErrLinksDown.Error()
	}
	return sr.Printable(s.Why)
}
