package daemon

import (
	"context"
	"errors"

	"epe-agent/internal/counters"
	"epe-agent/internal/fib"
	"epe-agent/internal/icmp"
	"epe-agent/internal/problem"
	"epe-agent/internal/report"
	"epe-agent/internal/sr"
)

// A dataplane is the counting program, and the responder to the packets that it
// sees dropped. The agent runs without either.
type dataplane struct {
	counters  *counters.Counters // nil if the program is off or cannot run
	responder *icmp.Responder    // nil without the program or without raw sockets
	problems  problem.List       // why either is missing
}

// openDataplane opens nothing if pinDir is empty. It then takes an earlier agent's
// program off the links, as nobody would keep its rules up to date.
func openDataplane(pinDir string, kernel fib.Kernel) (d dataplane) {
	if pinDir == "" {
		links, err := kernel.Links()
		if err = errors.Join(err, counters.Remove("", links)); err != nil {
			d.problems.Add(problem.Warning(problem.Counters, "program", "an earlier agent's counting program may still run").Because(err))
		}
		return d
	}
	var err error
	if d.counters, err = counters.Open(pinDir); err != nil {
		d.problems.Add(problem.Warning(problem.Counters, "program", "packets are not counted").Because(err))
	} else if d.responder, err = icmp.Open(); err != nil {
		d.problems.Add(problem.Warning(problem.Counters, "icmp", "labelled packets that are too big or expire get no ICMP errors").Because(err))
	}
	return d
}

func (d dataplane) close() {
	if d.responder != nil {
		d.responder.Close()
	}
	if d.counters != nil {
		d.counters.Close()
	}
}

// respond answers dropped packets until ctx ends. It does not wait for the loop.
func (d dataplane) respond(ctx context.Context, latest func() *report.Pass) error {
	if d.responder == nil {
		return nil
	}
	return d.counters.EachDropped(ctx, func(dropped sr.Dropped) {
		in := latest().In
		d.responder.Answer(dropped, in.Kernel.Links, in.Config.ICMP.ShowLabels)
	})
}

// read adds the counts to a report's live part, and reports whether it could.
func (d dataplane) read(live *report.Live) bool {
	var err error
	if live.Counts, err = d.counters.Read(); err == nil {
		live.Drops, err = d.counters.Drops()
	}
	if err != nil {
		live.Counts = nil
		live.Problems.Add(problem.Warning(problem.Counters, "program", "packets are not counted").Because(err))
	}
	return err == nil
}

func (d dataplane) icmpErrors() *sr.ICMPErrors {
	if d.responder == nil {
		return nil
	}
	return new(d.responder.Totals())
}
