package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"epe-agent/internal/alloc"
	"epe-agent/internal/config"
	"epe-agent/internal/counters"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// A Daemon runs the loop on the real kernel, FRR and controllers.
type Daemon struct {
	path string
	log  *slog.Logger

	loop       *Loop
	noCounters error
	woken      chan struct{}
	errands    chan func() // run by the loop's goroutine
	router     atomic.Pointer[frr.State]
	latest     atomic.Pointer[pass]
	reconcile  prometheus.Histogram
}

// New returns a daemon for the configuration file at path.
func New(path string, log *slog.Logger) *Daemon {
	return &Daemon{path: path, log: log, woken: make(chan struct{}, 1), errands: make(chan func()), reconcile: status.NewReconcileTime()}
}

func (d *Daemon) wake() {
	select {
	case d.woken <- struct{}{}:
	default:
	}
}

// Run runs until ctx ends, and leaves its routes in the kernel. All that can
// stop it from starting comes before its first change there.
func (d *Daemon) Run(ctx context.Context) error {
	c, err := config.Load(d.path)
	if err != nil {
		return err
	}
	unlock, err := alloc.Dir(c.StateDir).Lock()
	if err != nil {
		return err
	}
	defer unlock()
	kernel, err := fib.Open()
	if err != nil {
		return err
	}
	defer kernel.Close()
	speaker := &sessions{log: d.log}
	if d.loop, err = NewLoop(c, Surroundings{Disk: alloc.Dir(c.StateDir), Kernel: kernel, Speaker: speaker, Log: d.log, Wake: d.wake}); err != nil {
		return err
	}
	watchKernel, err := kernel.Watch(d.loop.fib)
	if err != nil {
		return err
	}
	control, err := status.Listen(ctx, c.Socket)
	if err != nil {
		return err
	}
	defer func() { _ = control.Close() }()
	var monitoring net.Listener
	if c.Metrics != "" {
		if monitoring, err = (&net.ListenConfig{}).Listen(ctx, "tcp", c.Metrics); err != nil {
			return fmt.Errorf("metrics.listen: %w", err)
		}
	}
	if d.openCounters(c.PinDir); d.loop.counters != nil {
		defer d.loop.counters.Close()
	}
	speaker.sink = d.loop.Sink()
	defer speaker.stop()
	d.router.Store(&frr.State{})
	d.latest.Store(&pass{config: c, now: time.Now(), faults: []string{"the agent is starting"}})

	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return watchKernel(ctx) })
	tasks.Go(func() error { return status.Serve(ctx, control, status.Control(d)) })
	if monitoring != nil {
		tasks.Go(func() error { return status.Serve(ctx, monitoring, status.Monitoring(d, d.reconcile)) })
	}
	tasks.Go(func() error {
		frr.Watch(ctx, c.VtyDir, func(state frr.State) {
			d.router.Store(&state)
			d.wake()
		})
		return nil
	})
	d.turn(ctx)
	return tasks.Wait()
}

func (d *Daemon) openCounters(dir string) {
	if dir == "" {
		return
	}
	if d.loop.counters, d.noCounters = counters.Open(dir); d.noCounters != nil {
		d.log.Warn("packets are not counted", "reason", d.noCounters)
	}
}

// afterRepair limits the rate of a fight with a program that keeps deleting our routes.
const afterRepair = 100 * time.Millisecond

// turn is the loop.
func (d *Daemon) turn(ctx context.Context) {
	systemd := newNotifier()
	defer systemd.stopping()
	timer, memory := time.NewTimer(auditEvery), newThrift()
	for {
		errand := func() {}
		select {
		case <-ctx.Done():
			return
		case <-systemd.watchdog:
			systemd.alive(d.latest.Load().summary(d.loop.speaker))
			continue
		case <-memory.rested.C:
			memory.save()
			continue
		case errand = <-d.errands:
		case <-d.woken:
		case <-timer.C:
		}
		memory.spend()
		errand()
		repairs := d.loop.fib.Repairs()
		timer.Reset(time.Until(d.pass()))
		memory.rested.Reset(restedAfter)
		if d.router.Load().Router != nil || d.router.Load().Err != nil {
			systemd.alive(d.latest.Load().summary(d.loop.speaker))
		}
		if n := d.loop.fib.Repairs() - repairs; n > 0 {
			d.log.Warn("put back routes or settings that something else had changed", "count", n)
			time.Sleep(afterRepair)
		}
	}
}

func (d *Daemon) pass() (next time.Time) {
	start := time.Now()
	next = d.loop.Pass(start, *d.router.Load())
	d.latest.Store(d.loop.last)
	d.reconcile.Observe(time.Since(start).Seconds())
	return next
}

// do has the loop's goroutine run an errand, and returns once a pass has applied it.
func (d *Daemon) do(ctx context.Context, errand func() error) error {
	result := make(chan error, 1)
	select {
	case d.errands <- func() {
		err := errand()
		d.pass()
		result <- err
	}:
		return <-result
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Reload implements status.Agent. A file that is refused changes nothing.
func (d *Daemon) Reload(ctx context.Context) error {
	c, err := config.Load(d.path)
	if err == nil {
		err = d.do(ctx, func() error {
			if c.Places != d.loop.config.Places {
				return errors.New("state-dir, socket, frr.vty-dir, metrics.listen and [counters] change only with a restart, which drops no packet")
			}
			d.log.Info("configuration reloaded")
			d.loop.Configure(c)
			return nil
		})
	}
	if err != nil {
		d.log.Error("the configuration is refused, and the old one stays", "reason", err)
	}
	return err
}

// Release implements status.Agent.
func (d *Daemon) Release(ctx context.Context, label sr.Label) (was string, err error) {
	err = d.do(ctx, func() error {
		owner, err := d.loop.Release(label)
		if was = sr.Printable(owner.String()); err == nil {
			d.log.Info("label released", "label", label, "owner", was)
		}
		return err
	})
	return was, err
}

// Report implements status.Agent. It never waits for the loop.
func (d *Daemon) Report(_ context.Context, parts ...status.Part) (*status.Report, error) {
	p, err := d.latest.Load(), d.noCounters
	var counts map[sr.Label]counters.Count
	if d.loop.counters != nil && !p.uncounted && len(parts) > 0 {
		counts, err = d.loop.counters.Read()
	}
	r := p.report(d.loop.speaker, counts, parts)
	if err != nil {
		r.Warnings = append(r.Warnings, sr.Printable("packets are not counted: "+err.Error()))
	}
	if behind := time.Since(p.now); behind > 2*auditEvery {
		r.Faults = append(r.Faults, fmt.Sprintf("the loop has not run for %s, so all this is old: is the disk hanging?", behind.Round(time.Second)))
	}
	r.Time, r.Repairs, r.Counting = time.Now(), d.loop.fib.Repairs(), d.loop.counters != nil && !p.uncounted && err == nil
	return r, nil
}
