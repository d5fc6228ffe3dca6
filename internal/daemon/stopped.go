package daemon

import (
	"errors"
	"fmt"
	"slices"

	"epe-agent/internal/alloc"
	"epe-agent/internal/config"
	"epe-agent/internal/counters"
	"epe-agent/internal/fib"
	"epe-agent/internal/sbfd"
	"epe-agent/internal/sr"
)

// This file holds what commands do when no agent is running.

// whileStopped runs work with the store locked, so that no agent runs meanwhile.
func whileStopped(c *config.Config, work func(*fib.Linux) error) error {
	err := withStoreAndKernel(c, work)
	if errors.Is(err, alloc.ErrLocked) {
		return fmt.Errorf("%w: stop the agent first", err)
	}
	return err
}

// ReleaseStopped frees a label that has no route, and returns whose it was.
func ReleaseStopped(c *config.Config, sid sr.SID) (was string, err error) {
	err = whileStopped(c, func(kernel *fib.Linux) error {
		store, err := alloc.Load(alloc.Dir(c.StateDir))
		if err != nil {
			return err
		}
		view, err := fib.New(kernel, func() {}).Read()
		if err != nil {
			return err
		}
		if slices.Contains(view.Ours, sid) {
			return fmt.Errorf("%s still has a route in the kernel: start the agent, or run epe-agent cleanup", sid.Noun())
		}
		owner, err := store.Release(sid)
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
		errSteered := f.RemoveSteering()
		if errSteered == nil { // a steered route that is left needs its rules
			errSteered = f.RemoveSRv6(c.SRv6.Source)
		}
		_, errLabels := f.Apply(nil, 0)
		errRemoving := errors.Join(errSteered, errLabels, counters.Remove(c.PinDir, view.Links), sbfd.Cleanup())
		store, err := alloc.Load(alloc.Dir(c.StateDir))
		if err != nil {
			return errors.Join(errRemoving, fmt.Errorf("MPLS input is left as it is: %w", err))
		}
		stillOn, err := f.SwitchInput(nil, store.Inputs())
		store.SetInputs(stillOn)
		return errors.Join(errRemoving, err, store.Save())
	})
	return labels, err
}
