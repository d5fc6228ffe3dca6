package frr

import (
	"bytes"
	"context"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"epe-agent/internal/epe"
)

// pollEvery leaves time, within a second, to ask about what changed.
const pollEvery = 700 * time.Millisecond

// A State is the outcome of the latest poll of bgpd.
type State struct {
	// Router is the last good answer, or nil if there has been none.
	Router *epe.Router
	// Err is why bgpd has not answered since Silent, or nil.
	Err    error
	Silent time.Time
}

// Watch calls report with each new state of bgpd, until ctx ends. bgpd need not
// be running.
func Watch(ctx context.Context, dir string, report func(State)) {
	w := watcher{report: report, lastAnswer: time.Now()}
	for {
		err := w.pollUntilError(ctx, Socket(dir, "bgpd"))
		if ctx.Err() != nil {
			return
		}
		if w.state.Err == nil || w.state.Err.Error() != err.Error() {
			w.state.Err, w.state.Silent = err, w.lastAnswer
			report(w.state)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pollEvery):
		}
	}
}

type watcher struct {
	reader
	report     func(State)
	state      State
	lastAnswer time.Time
}

// pollUntilError polls over one connection, until that fails.
func (w *watcher) pollUntilError(ctx context.Context, path string) error {
	v, err := dial(ctx, path)
	if err != nil {
		return err
	}
	defer v.close()
	logged := make(chan struct{}, 1)
	defer monitor(ctx, path, logged)()
	w.ask, w.lastFull = v.ask, time.Time{}

	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	for {
		router, err := w.poll()
		if err != nil {
			return err
		}
		if w.lastAnswer = time.Now(); router != w.state.Router || w.state.Err != nil {
			w.state = State{Router: router}
			w.report(w.state)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		case <-logged:
		}
	}
}

// monitor signals when bgpd logs that a neighbor went up or down, which it does
// with "bgp log-neighbor-changes". The log may drop lines, so it only hastens a
// poll, and polling goes on if it cannot be had.
func monitor(ctx context.Context, path string, logged chan<- struct{}) (stop func()) {
	v, err := dial(ctx, path)
	if err != nil {
		return func() {}
	}
	if v.ask("terminal monitor", ignore) != nil || len(v.passed) == 0 || unix.SetNonblock(v.passed[0], true) != nil {
		v.close()
		return func() {}
	}
	log := os.NewFile(uintptr(v.passed[0]), "bgpd's log")
	v.passed = v.passed[1:]
	go func() {
		for line := make([]byte, 4096); ; {
			n, err := log.Read(line)
			if err != nil {
				return
			}
			if bytes.Contains(line[:n], []byte("%ADJCHANGE")) && len(logged) == 0 {
				logged <- struct{}{}
			}
		}
	}()
	return func() {
		_ = log.Close()
		v.close()
	}
}
