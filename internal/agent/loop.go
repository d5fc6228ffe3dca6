// Package agent is the loop. An event only says "look again": each pass takes
// the newest state of every input, works out all that should exist, and has each
// stage apply the difference. Start-up, reload, a flap and a repair are the
// same code.
package agent

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"epe-agent/internal/advertise"
	"epe-agent/internal/alloc"
	"epe-agent/internal/bgp"
	"epe-agent/internal/config"
	"epe-agent/internal/counters"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/sr"
)

const (
	// auditEvery is how often everything is read afresh, in case an event was missed.
	auditEvery = 30 * time.Second
	// retryAfter is the wait after a pass in which a write or a read failed.
	retryAfter = time.Second
)

// A Speaker has the BGP sessions: the real ones, or a test's record of them.
type Speaker interface {
	// Publish makes the sessions, and what each is told, those given. Preserved
	// says that the agent started with its routes still in the kernel.
	Publish(tables map[bgp.Config]*bgp.Table, preserved bool)
	Status(name string) bgp.Status
}

// A Loop is what lasts from one pass to the next. It is for one goroutine.
type Loop struct {
	config   *config.Config
	labels   *alloc.Allocator
	fib      *fib.FIB
	inbox    *inbox
	speaker  Speaker
	counters *counters.Counters // nil if there are none
	log      *slog.Logger

	started   time.Time // of the first pass that had heard from FRR
	preserved bool      // that pass found routes of ours in the kernel
	frozen    bool      // policy routes from before the start await the controllers
	node      advertise.Node
	lost      map[sr.Label]time.Time // since when a label has had no exit
	meter     epe.Meter
	audited   time.Time
	last      *pass
	journal   journal
}

// Surroundings are what a Loop acts on.
type Surroundings struct {
	Disk     alloc.Disk
	Kernel   fib.Kernel
	Speaker  Speaker
	Counters *counters.Counters // optional
	Log      *slog.Logger       // optional
	Wake     func()             // optional: called when an input has changed
	Clock    func() time.Time   // optional
}

// NewLoop reads the store, and returns a loop that has yet to change anything.
func NewLoop(c *config.Config, s Surroundings) (*Loop, error) {
	labels, err := alloc.Load(s.Disk)
	if err != nil {
		return nil, err
	}
	if s.Wake == nil {
		s.Wake = func() {}
	}
	if s.Clock == nil {
		s.Clock = time.Now
	}
	l := &Loop{
		labels: labels, fib: fib.New(s.Kernel, s.Wake), inbox: newInbox(s.Wake, s.Clock),
		speaker: s.Speaker, counters: s.Counters, log: cmp.Or(s.Log, slog.New(slog.DiscardHandler)),
	}
	l.Configure(c)
	return l, nil
}

// FIB is where the kernel's events go.
func (l *Loop) FIB() *fib.FIB { return l.fib }

// Sink is where controllers' announcements go.
func (l *Loop) Sink() bgp.Sink { return l.inbox }

// Pass looks at everything once, and returns when it should look again.
func (l *Loop) Pass(now time.Time, router frr.State) time.Time {
	p := &pass{now: now, next: now.Add(auditEvery), config: l.config, frr: router}
	if err := l.observe(p); err != nil {
		return l.abandon(p, err)
	}
	// Until FRR has been heard, nobody knows which routes are stale.
	if router.Router != nil {
		// The order is the promise: a label is on disk before it is in the
		// kernel, and in the kernel before a controller hears of it.
		l.plan(p)
		l.admit(p)
		l.persist(p)
		l.install(p)
		l.advertise(p)
	}
	l.last = p
	l.journal.note(l.log, p)
	return p.next
}

// abandon keeps the last pass's results when the kernel cannot be read.
func (l *Loop) abandon(p *pass, err error) time.Time {
	if l.last != nil {
		kept := *l.last
		kept.now, p = p.now, &kept
	}
	p.unread, l.last = sr.Printable(err.Error()), p
	l.journal.note(l.log, p)
	return p.now.Add(retryAfter)
}

// Configure has the next pass use a new configuration.
func (l *Loop) Configure(c *config.Config) {
	l.config = c
	l.inbox.configure(c)
}

// Release frees a label that is reserved and not in use.
func (l *Loop) Release(label sr.Label) (sr.Owner, error) {
	if l.last == nil || l.last.plan == nil || l.last.unread != "" {
		return sr.Owner{}, fmt.Errorf("whether label %d is in use cannot be told until FRR and the kernel answer", label)
	}
	if s := l.last.byLabel[label]; s != nil && s.live() {
		return sr.Owner{}, fmt.Errorf("label %d is in use by %s", label, s.Owner)
	} else if s != nil && s.routed && !s.until.IsZero() {
		return sr.Owner{}, fmt.Errorf("label %d still forwards for %s, for another %s", label, s.Owner, s.until.Sub(l.last.now).Round(time.Second))
	} else if s != nil && s.routed {
		return sr.Owner{}, fmt.Errorf("label %d still has a route in the kernel", label)
	}
	return l.labels.Release(label)
}
