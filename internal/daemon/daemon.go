// Package daemon is the process. It opens the kernel, the store and the sockets,
// runs the loop and the tasks that feed it, and answers signals, systemd and
// the control socket.
package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"epe-agent/internal/agent"
	"epe-agent/internal/alloc"
	"epe-agent/internal/arpnd"
	"epe-agent/internal/bgp"
	"epe-agent/internal/config"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
	"epe-agent/internal/report"
	"epe-agent/internal/sbfd"
	"epe-agent/internal/status"
)

// A Daemon runs the loop on the real kernel, FRR and controllers.
type Daemon struct {
	path string
	log  *slog.Logger

	config    *config.Config
	loop      *agent.Loop
	speaker   *bgp.Speaker
	dataplane dataplane
	relay     relay
	woken     signal      // asks for a pass
	prefixes  signal      // says that only prefixes have changed
	commands  chan func() // run by the loop's goroutine, before a pass
	queries   chan func() // run by it too, and need no pass
	router    atomic.Pointer[frr.State]
	latest    atomic.Pointer[report.Pass]
	reconcile prometheus.Histogram
	initiator *sbfd.Initiator
	reflector sbfd.Reflector
}

// New returns a daemon for the configuration file at path.
func New(path string, log *slog.Logger) *Daemon {
	return &Daemon{path: path, log: log, woken: make(signal, 1), prefixes: make(signal, 1), commands: make(chan func()),
		queries: make(chan func()), reconcile: status.NewReconcileTime()}
}

// A signal is a reason to run that is remembered once, however often it is raised.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func (d *Daemon) wake() { d.woken.raise() }

// Run runs until ctx ends, and leaves its routes in the kernel. All that can
// stop it from starting comes before its first change there.
func (d *Daemon) Run(ctx context.Context) error {
	c, err := config.Load(d.path)
	if err != nil {
		return err
	}
	return withStoreAndKernel(c, func(kernel *fib.Linux) error { return d.run(ctx, c, kernel) })
}

// withStoreAndKernel runs work with the store locked and the kernel open.
func withStoreAndKernel(c *config.Config, work func(*fib.Linux) error) error {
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
	return work(kernel)
}

func (d *Daemon) run(ctx context.Context, c *config.Config, kernel *fib.Linux) (err error) {
	d.config, d.speaker = c, &bgp.Speaker{Log: d.log}
	dependencies := agent.Dependencies{Disk: alloc.Dir(c.StateDir), Kernel: kernel, Speaker: d.speaker, Log: d.log, Wake: d.wake, WakePrefixes: d.prefixes.raise}
	d.initiator, d.reflector.IsLocalSID = sbfd.NewInitiator(d.wake), fib.IsLocalSID
	dependencies.Initiator, dependencies.Reflector = d.initiator, &d.reflector
	solicitor := arpnd.New(d.wake)
	defer solicitor.Close()
	dependencies.Solicitor = solicitor
	if c.UsesFRR() {
		dependencies.IGP = frr.NewIGP(c.VtyDir, d.wake)
		defer dependencies.IGP.Stop()
	}
	if d.loop, err = agent.NewLoop(c, dependencies); err != nil {
		return err
	}
	watchKernel, err := kernel.Watch(d.loop.FIB())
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
	d.dataplane = openDataplane(c.PinDir, kernel)
	defer d.dataplane.close()
	if d.dataplane.counters != nil {
		d.loop.UseCounters(d.dataplane.counters)
	}
	for _, warning := range d.dataplane.problems.Warnings() {
		d.log.Warn(warning)
	}
	d.speaker.Sink = d.loop.RIB()
	defer d.stopSessions()
	defer d.stopProbing()
	d.router.Store(&frr.State{})
	d.latest.Store(&report.Pass{In: &plan.Inputs{Config: c, Now: time.Now(), Problems: problem.List{
		problem.Fault(problem.Agent, "start", "the agent is starting"),
	}}})

	d.relay = openRelay()
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return d.relay.run(ctx, d.latest.Load) })
	tasks.Go(func() error { return watchKernel(ctx) })
	tasks.Go(func() error { return status.Serve(ctx, control, status.Control(d)) })
	tasks.Go(func() error { return d.dataplane.respond(ctx, d.latest.Load) })
	if monitoring != nil {
		tasks.Go(func() error { return status.Serve(ctx, monitoring, status.Monitoring(d, d.reconcile)) })
	}
	tasks.Go(func() error { return d.watchFRR(ctx, c) })
	d.runLoop(ctx)
	err = tasks.Wait()
	if err := d.loop.FIB().Unanchor(); err != nil {
		d.log.Warn("steered prefixes will be dropped if their links fail before the agent is back", "reason", err)
	}
	return err
}
