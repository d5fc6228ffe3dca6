package agent

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"epe-agent/internal/alloc"
	"epe-agent/internal/config"
	"epe-agent/internal/counters"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// This file holds what commands do when no agent is running.

// Preview returns the plan that an agent would make now, and its SIDs. It
// changes nothing.
func Preview(c *config.Config, kernel fib.Kernel, router *epe.Router) (*epe.Plan, *status.Report, error) {
	l, err := NewLoop(c, Surroundings{Disk: alloc.Dir(c.StateDir), Kernel: kernel})
	if err != nil {
		return nil, nil, err
	}
	p := &pass{now: time.Now(), config: c, frr: frr.State{Router: router}}
	if err := l.observe(p); err != nil {
		return nil, nil, err
	}
	l.frozen = false
	l.plan(p)
	p.segments = slices.DeleteFunc(p.segments, func(s *segment) bool { return !s.routed || !s.live() })
	for _, s := range p.segments {
		s.nonvolatile = c.Durable && l.labels.Volatile() == ""
		s.outcome.Hops, s.outcome.Primary, s.outcome.Err = s.want.Route.Resolve(func(link string) bool { return p.view.Links[link].Up }, nil)
	}
	r := &status.Report{Faults: p.faults, Warnings: p.warnings, SIDs: p.reportSIDs(nil, nil)}
	for i := range r.SIDs {
		r.SIDs[i].State = status.Planned
	}
	return p.plan, r, nil
}

// whileStopped runs work with the store locked, so that no agent runs meanwhile.
func whileStopped(c *config.Config, work func(*fib.Linux) error) error {
	unlock, err := alloc.Dir(c.StateDir).Lock()
	if errors.Is(err, alloc.ErrLocked) {
		return fmt.Errorf("%w: stop the agent first", err)
	} else if err != nil {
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

// ReleaseStopped frees a label that has no route, and returns whose it was.
func ReleaseStopped(c *config.Config, label sr.Label) (was string, err error) {
	err = whileStopped(c, func(kernel *fib.Linux) error {
		l, err := NewLoop(c, Surroundings{Disk: alloc.Dir(c.StateDir), Kernel: kernel})
		if err != nil {
			return err
		}
		view, err := l.fib.Read()
		if err != nil {
			return err
		}
		if slices.Contains(view.Ours, label) {
			return fmt.Errorf("label %d still has a route in the kernel: start the agent, or run epe-agent cleanup", label)
		}
		owner, err := l.labels.Release(label)
		was = sr.Printable(owner.String())
		return err
	})
	return was, err
}

// Cleanup removes the agent's routes and counters, switches off the MPLS input
// that it switched on, and returns the number of labels. The store keeps them.
func Cleanup(c *config.Config) (labels int, err error) {
	err = whileStopped(c, func(kernel *fib.Linux) error {
		f := fib.New(kernel, func() {})
		view, err := f.Read()
		if err != nil {
			return err
		}
		labels = len(view.Ours)
		_, errSteered := f.Steer(nil)
		_, errLabels := f.Apply(nil, 0)
		removed := errors.Join(errSteered, errLabels, counters.Remove(c.PinDir, view.Links))
		store, err := alloc.Load(alloc.Dir(c.StateDir))
		if err != nil {
			return errors.Join(removed, fmt.Errorf("MPLS input is left as it is: %w", err))
		}
		still, err := f.SwitchInput(nil, store.Inputs())
		store.SetInputs(still)
		return errors.Join(removed, err, store.Save())
	})
	return labels, err
}
