// Package agent is the loop. An event only says "look again": each pass takes
// the newest state of every input, works out all that should exist, and has each
// stage apply the difference. Start-up, reload, a flap and a repair are the
// same code.
package agent

import (
	"cmp"
	"log/slog"
	"slices"
	"time"

	"epe-agent/internal/alloc"
	"epe-agent/internal/bgp"
	"epe-agent/internal/config"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
	"epe-agent/internal/report"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

const (
	// AuditEvery is how often everything is read afresh, in case an event was missed.
	AuditEvery = 30 * time.Second
	// retryAfter is the wait after a pass in which a write or a read failed.
	retryAfter = time.Second
)

// A Speaker has the BGP sessions: the real ones, or a test's record of them.
type Speaker interface {
	// Publish makes the sessions, and what each is told, those given. Preserved
	// says that the agent started with its routes still in the kernel.
	Publish(tables map[neighbor.Config]*bgp.Table, preserved bool)
}

// Dependencies are what a Loop acts on.
type Dependencies struct {
	Disk      alloc.Disk
	Kernel    fib.Kernel
	Speaker   Speaker
	IGP       IGP          // nil without FRR
	Counters  Counters     // optional
	Log       *slog.Logger // optional
	Wake      func()       // optional: called when an input has changed
	Initiator Initiator    // optional
	Reflector Reflector    // optional
	Solicitor Solicitor    // without it, every exit counts as answering
	// WakePrefixes is called when WritePrefixes has work. Without it, Wake is.
	WakePrefixes func()
	Clock        func() time.Time // optional
}

// A Loop is what lasts from one pass to the next. It is for one goroutine.
type Loop struct {
	config    *config.Config
	labels    *alloc.Allocator
	fib       *fib.FIB
	rib       *rib.RIB
	speaker   Speaker
	igp       IGP
	counters  Counters // nil if there are none
	log       *slog.Logger
	initiator Initiator
	reflector Reflector
	solicitor Solicitor

	meter     epe.Meter
	audited   time.Time
	firstSIDs []sr.Target // those of the SRv6 lists, at the last pass
	preserved bool        // the first plan found routes of ours in the kernel
	blind     bool        // the last pass left the counting program unable to see every packet
	memory    plan.Memory
	last      *report.Pass

	// inheritedHops were in use before the restart, and have yet to answer. It is nil before the first plan.
	inheritedHops map[sr.NextHop]bool
}

// NewLoop reads the store, and returns a loop that has yet to change anything.
func NewLoop(c *config.Config, d Dependencies) (*Loop, error) {
	labels, err := alloc.Load(d.Disk)
	if err != nil {
		return nil, err
	}
	if d.Wake == nil {
		d.Wake = func() {}
	}
	if d.WakePrefixes == nil {
		d.WakePrefixes = d.Wake
	}
	if d.Clock == nil {
		d.Clock = time.Now
	}
	l := &Loop{
		labels: labels, fib: fib.New(d.Kernel, d.Wake), rib: rib.New(rib.Wake{Plan: d.Wake, Prefixes: d.WakePrefixes}, d.Clock),
		initiator: d.Initiator, reflector: d.Reflector, solicitor: d.Solicitor,
		speaker: d.Speaker, igp: d.IGP, counters: d.Counters, log: cmp.Or(d.Log, slog.New(slog.DiscardHandler)),
	}
	l.fib.Follow(l.rib, d.WakePrefixes)
	l.Configure(c)
	return l, nil
}

// FIB is where the kernel's events go.
func (l *Loop) FIB() *fib.FIB { return l.fib }

// RIB is where controllers' announcements go.
func (l *Loop) RIB() *rib.RIB { return l.rib }

// UseCounters has the next pass count packets. It is for a caller that must not
// touch the kernel until it knows that the store loads.
func (l *Loop) UseCounters(c Counters) { l.counters = c }

// Last returns the latest pass, or nil before the first.
func (l *Loop) Last() *report.Pass { return l.last }

// hasPlan reports whether the latest pass made a plan of its own.
func (l *Loop) hasPlan() bool { return l.last != nil && l.last.Plan != nil && l.last.KernelErr == nil }

// Configure has the next pass use a new configuration.
func (l *Loop) Configure(c *config.Config) {
	l.config = c
	l.rib.Configure(c.RIB())
}

// Pass looks at everything once, and returns when it should look again. It may
// leave a backlog of prefixes, which is for WritePrefixes.
func (l *Loop) Pass(now time.Time, router frr.State) time.Time {
	in, err := l.observe(now, router)
	if err != nil {
		l.finish(report.Unread(l.last, in, err))
		return now.Add(retryAfter)
	}
	pass, next := &report.Pass{In: in}, in.Deadline
	// Until FRR has been heard, nobody knows which routes are stale.
	if in.Router != nil {
		pass.Plan = plan.Make(in, l.labels, l.memory)
		pass.Out = l.carryOut(in, pass.Plan)
		l.memory, next = pass.Plan.Memory, sr.Earliest(next, pass.Plan.Deadline)
	}
	if pass.Out.Problems.HasTransient() || pass.Out.Steered.Problems.HasTransient() {
		next = sr.Earliest(next, now.Add(retryAfter))
	}
	l.finish(pass)
	return next
}

// carryOut runs the stages that act on a plan. Their order is a promise: a label
// is on disk before it is in the kernel, and in the kernel before a controller
// hears of it.
func (l *Loop) carryOut(in *plan.Inputs, p *plan.Plan) plan.Outcome {
	closed, inputProblems := l.enableInput(in, p)
	stored, storeProblems := l.persist(in, p)
	installed, installProblems := l.install(in, p)
	installProblems.Add(l.openSRv6(in, p)...)
	counting, countProblems := l.count(in, p, installed)
	if closed {
		installed = withoutInput(p, installed)
	}
	if in.Config.SRv6.Enable && !l.fib.Admits(in.Config.SRv6.Locator.Prefix) {
		installed.NoSRv6Input = errNoSRv6Input
	}
	probeProblems := l.probe(p, installed)
	steered := l.steer(in, p)
	told, advertiseProblems := l.advertise(in, p, stored, installed)
	return plan.Outcome{
		Counting: counting, Stored: stored, Installed: installed, Steered: steered, Told: told,
		Problems: slices.Concat[problem.List](countProblems, inputProblems, storeProblems, installProblems, probeProblems, advertiseProblems),
	}
}

func (l *Loop) finish(pass *report.Pass) {
	report.LogChanges(l.log, l.last, pass)
	l.last = pass
}

// Preview observes and plans as a first pass would, and carries nothing out.
// The loop must not be used afterwards.
func (l *Loop) Preview(now time.Time, router *epe.Router) (*report.Pass, error) {
	in, err := l.observe(now, frr.State{Router: router})
	if err != nil {
		return nil, err
	}
	return report.Predict(in, plan.Make(in, l.labels, plan.Memory{Started: now}), l.labels.Volatile()), nil
}
