package frr

import (
	"bytes"
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"epe-agent/internal/epe"
)

const (
	// pollEvery leaves time, within a second, to ask about what changed.
	pollEvery = 700 * time.Millisecond
	// configWait is how long a bgpd that has restarted may take to get its configuration.
	configWait = 30 * time.Second
)

// QueriesPerDay is the most questions that Watch asks of a bgpd in which nothing changes, to the nearest thousand.
const QueriesPerDay = int(24*time.Hour/pollEvery+24*time.Hour/countEvery+24*time.Hour/configEvery+500) / 1000 * 1000

var errUnconfigured = errors.New("it has restarted, and has no configuration yet")

// A State is the outcome of the latest poll of bgpd.
type State struct {
	// Router is the last good answer, or nil if there has been none.
	Router *epe.Router
	// Err is why bgpd has not answered since Silent, or nil.
	Err    error
	Silent time.Time
}

// Watch calls report with each new state of bgpd, until ctx ends. bgpd need not
// be running. Followed, unless it is nil, returns the sessions to ask about in
// every poll, because the summary does not show all changes to their configuration.
func Watch(ctx context.Context, dir string, followed func() []*epe.Session, report func(State)) {
	w := watcher{reader: reader{followed: followed}, report: report, lastAnswer: time.Now()}
	for {
		err := w.pollUntilError(ctx, Socket(dir, "bgpd"))
		if ctx.Err() != nil {
			return
		}
		w.fail(err)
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

func (w *watcher) fail(err error) {
	if w.state.Err == nil || w.state.Err.Error() != err.Error() {
		w.state.Err, w.state.Silent = err, w.lastAnswer
		w.report(w.state)
	}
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
	w.ask, w.trusted = v.ask, false

	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	// A bgpd that has restarted answers before vtysh has given it its configuration,
	// and "no neighbors" is then no fact to act on.
	awaitsConfig, connected := w.state.Router != nil && len(w.state.Router.Sessions) > 0, time.Now()
	for {
		router, err := w.poll()
		if err != nil {
			return err
		}
		if awaitsConfig = awaitsConfig && len(w.vrfs) == 0 && time.Since(connected) < configWait; awaitsConfig {
			w.fail(errUnconfigured)
		} else if w.lastAnswer = time.Now(); router != w.state.Router || w.state.Err != nil {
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
