package frr

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"epe-agent/internal/igp"
)

const (
	// igpPollEvery is how often a daemon is asked whether its database has changed.
	igpPollEvery = time.Second
	// igpReadEvery bounds how long a change that no checksum shows, such as
	// "mpls-te on", goes unseen.
	igpReadEvery = 30 * time.Second
	// firstReadWait is the longest that the first policy to need a database waits for it.
	firstReadWait = 2 * time.Second
)

// A protocol is an IGP, and how to ask its daemon.
type protocol struct {
	name, daemon string
	remedy       string // the configuration that gives it a database
	// version is cheap, and returns other text whenever the database has changed.
	version func(asker) (string, error)
	read    func(ask asker, version string) ([]igp.Router, error)
}

// An IGP follows the databases of isisd and ospfd, from the first call of View
// until Stop. Its methods are for one goroutine.
type IGP struct {
	dir       string
	changed   func()
	staleTime atomic.Int64

	stop    func()
	sources []*source
}

// NewIGP returns an IGP that has yet to ask anything. It calls changed whenever
// View would return something new.
func NewIGP(dir string, changed func()) *IGP { return &IGP{dir: dir, changed: changed} }

// View returns the latest databases. One that can no longer be read stands for
// staleTime. The first call waits a moment for the daemons' answers, so that no
// policy is judged without them.
func (g *IGP) View(staleTime time.Duration) igp.View {
	if g.staleTime.Store(int64(staleTime)); g.stop == nil {
		g.start()
	}
	var view igp.View
	var missing []string
	for _, s := range g.sources {
		state := s.state.Load()
		view.Incomplete = view.Incomplete || state.incomplete
		if state.db != nil {
			view.Databases = append(view.Databases, state.db)
		}
		if state.db != nil && state.why != "" {
			view.Silent = state.why
		} else if state.why != "" {
			missing = append(missing, state.why)
		}
	}
	if len(view.Databases) == 0 && len(missing) == 0 {
		missing = []string{fmt.Sprintf("neither isisd nor ospfd is running; switch on %s, or %s", isis.remedy, ospf.remedy)}
	}
	if len(view.Databases) == 0 {
		view.Missing = "there is no IGP database: " + strings.Join(missing, "; ")
	}
	return view
}

func (g *IGP) start() {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	g.stop = func() {
		cancel()
		running.Wait()
	}
	for _, p := range []protocol{isis, ospf} {
		s := &source{protocol: p, owner: g, answered: make(chan struct{})}
		s.state.Store(&sourceState{incomplete: true, why: p.daemon + " has yet to answer"})
		g.sources = append(g.sources, s)
		running.Go(func() { s.watch(ctx) })
	}
	wait, done := context.WithTimeout(ctx, firstReadWait)
	defer done()
	for _, s := range g.sources {
		select {
		case <-s.answered:
		case <-wait.Done():
		}
	}
}

// Stop ends the asking, and forgets the databases.
func (g *IGP) Stop() {
	if g.stop != nil {
		g.stop()
		g.stop, g.sources = nil, nil
	}
}

// A source follows one daemon.
type source struct {
	protocol
	owner    *IGP
	state    atomic.Pointer[sourceState]
	answered chan struct{} // closed after the first attempt

	latest *igp.Database // nil if the last poll failed, or found no SIDs
	parsed *igp.Database // as last read
	readAs string        // its version
	readAt time.Time

	// While the daemon has no database, and for a while after it has one again,
	// what it had before fills the gaps.
	before     *igp.Database
	merged     *igp.Database
	unsettled  bool
	changeTime time.Time // when the database was lost, or came back
}

type sourceState struct {
	db         *igp.Database
	why        string // why it cannot be read now, or "" if it can or the daemon has never run
	incomplete bool
}

func (s *source) watch(ctx context.Context) {
	var v *vty
	defer func() {
		if v != nil {
			v.close()
		}
	}()
	for first := true; ; first = false {
		var err error
		if v == nil {
			v, err = dial(ctx, Socket(s.owner.dir, s.daemon))
		}
		had := s.latest
		if err == nil {
			err = s.poll(v.ask)
		}
		if err != nil && !errors.Is(err, errNoSIDs) && v != nil {
			v.close()
			v = nil
		}
		state := s.settle(time.Now(), had, err, first)
		if old := s.state.Swap(&state); state != *old && ctx.Err() == nil {
			s.owner.changed()
		}
		if first {
			close(s.answered)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(igpPollEvery):
		}
	}
}

var errNoSIDs = errors.New("it has no SIDs")

// poll brings latest up to date. That stays the same pointer if nothing in it has changed.
func (s *source) poll(ask asker) error {
	version, err := s.version(ask)
	if err == nil && (version != s.readAs || time.Since(s.readAt) > igpReadEvery) {
		var routers []igp.Router
		if routers, err = s.read(ask, version); err == nil {
			s.keep(routers, version)
		}
	}
	if errors.Is(err, errRefused) || err == nil && !s.parsed.HasSIDs() { // a daemon with no instance refuses
		return errNoSIDs
	}
	if err == nil {
		s.latest = s.parsed
	}
	return err
}

func (s *source) keep(routers []igp.Router, version string) {
	if s.readAs, s.readAt = version, time.Now(); s.parsed == nil || !reflect.DeepEqual(routers, s.parsed.Routers) {
		s.parsed = igp.New(s.name, routers)
	}
}

// settle works out which database stands after a poll. Had is what latest was before it.
func (s *source) settle(now time.Time, had *igp.Database, err error, first bool) (state sourceState) {
	if err != nil {
		s.latest = nil
	}
	neverRan := errors.Is(err, fs.ErrNotExist)
	switch {
	case first:
		s.unsettled, s.changeTime = err != nil && !neverRan && !errors.Is(err, errNoSIDs), now
	case had != nil && s.latest == nil:
		s.before, s.unsettled, s.changeTime = had.Over(s.before), true, now
	case had == nil && s.latest != nil:
		s.unsettled, s.changeTime = true, now
	}
	if s.unsettled && now.Sub(s.changeTime) >= time.Duration(s.owner.staleTime.Load()) {
		s.before, s.unsettled = nil, false
	}
	if s.latest != had || s.before == nil {
		s.merged = s.latest.Over(s.before)
	}
	state = sourceState{db: s.merged, incomplete: s.unsettled}
	switch {
	case errors.Is(err, errNoSIDs):
		state.why = fmt.Sprintf("%s has no SIDs; switch on %s", s.daemon, s.remedy)
	case err != nil && (!neverRan || state.db != nil):
		state.why = fmt.Sprintf("%s does not answer: %v", s.daemon, err)
	}
	return state
}
