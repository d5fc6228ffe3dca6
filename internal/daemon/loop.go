package daemon

import (
	"context"
	"time"

	"epe-agent/internal/agent"
	"epe-agent/internal/report"
)

// afterRepair limits the rate of a fight with a program that keeps deleting our routes.
const afterRepair = 100 * time.Millisecond

// runLoop runs a pass whenever there is a reason to, until ctx ends.
func (d *Daemon) runLoop(ctx context.Context) {
	systemd := newNotifier()
	defer systemd.stopping()
	timer, gc := time.NewTimer(agent.AuditEvery), newGCTuner()
	for {
		command := func() {}
		select {
		case <-ctx.Done():
			return
		case <-systemd.watchdog:
			systemd.alive(d.summary())
			continue
		case <-gc.idle.C:
			gc.favourMemory()
			continue
		case <-d.prefixes:
			d.writePrefixes()
			gc.idle.Reset(idleAfter)
			continue
		case query := <-d.queries:
			query()
			continue
		case command = <-d.commands:
		case <-d.woken:
		case <-timer.C:
		}
		gc.favourSpeed()
		command()
		repairs := d.loop.FIB().Repairs()
		timer.Reset(time.Until(d.pass()))
		gc.idle.Reset(idleAfter)
		if d.hasPolledFRR() {
			systemd.alive(d.summary())
		}
		if n := d.loop.FIB().Repairs() - repairs; n > 0 {
			d.log.Warn("put back routes or settings that something else had changed", "count", n)
			time.Sleep(afterRepair)
		}
	}
}

// pass runs one pass, publishes its outcome, and returns when the next is due.
func (d *Daemon) pass() (next time.Time) {
	start := time.Now()
	next = d.loop.Pass(start, *d.router.Load())
	d.latest.Store(d.loop.Last())
	d.reconcile.Observe(time.Since(start).Seconds())
	if d.loop.Last().Out.Steered.Backlog {
		d.prefixes.raise()
	}
	return next
}

func (d *Daemon) writePrefixes() {
	more, needsPass := d.loop.WritePrefixes()
	if needsPass {
		d.wake()
	} else if more {
		d.prefixes.raise()
	}
	if last := d.loop.Last(); last != nil {
		d.latest.Store(last)
	}
}

func (d *Daemon) summary() string {
	return d.latest.Load().Summary(report.Live{Session: d.speaker.Status})
}
