// Package rib keeps what the configuration and the agent's BGP neighbors have
// given it: candidate paths and coloured routes. It chooses between copies as
// BGP does, keeps a neighbor's routes while that neighbor restarts (RFC 4724
// §4.2), and groups the prefixes that ask for the same policies.
package rib

import (
	"maps"
	"slices"
	"sync"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// A RIB is where the sessions leave what they receive, for the loop to take.
// Its methods may be called from any goroutine.
type RIB struct {
	wake  Wake
	clock func() time.Time

	mu        sync.Mutex
	table     *Table
	senders   map[string]*sender
	staleTime time.Duration
}

// Wake holds the ways to tell the loop that the RIB has changed.
type Wake struct {
	// Plan asks for a new plan.
	Plan func()
	// Prefixes says that prefixes have changed within the groups that there were.
	Prefixes func()
}

// Settings are what the configuration gives the RIB.
type Settings struct {
	Paths  []*policy.CandidatePath
	Steers Steers
	// Senders are the controllers with accept-policies, and FRR if its routes are steered.
	Senders map[string]Sender
	// StaleTime is how long a sender that is back may take to send its routes again.
	StaleTime time.Duration
}

// A Sender holds the settings for a neighbor that sends paths or routes.
type Sender struct {
	Limits
	// RideOut, unless zero, is how long its routes stay when its session ends,
	// whether or not it restarts gracefully.
	RideOut time.Duration
}

// New returns an empty RIB.
func New(wake Wake, clock func() time.Time) *RIB {
	return &RIB{wake: wake, clock: clock, table: NewTable(), senders: map[string]*sender{}}
}

// Configure replaces the settings. A sender that they leave out loses its routes.
func (r *RIB) Configure(s Settings) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.table.Configure(s.Paths, s.Steers)
	for name := range r.senders {
		if _, stays := s.Senders[name]; !stays {
			for _, f := range Families {
				r.table.MarkStale(name, f)
				r.table.Sweep(name, f)
			}
			r.table.forgetRefusals(name)
			delete(r.senders, name)
		}
	}
	for name, settings := range s.Senders {
		if r.senders[name] == nil {
			r.senders[name] = &sender{endOfRIB: map[Family]bool{}, staleUntil: map[Family]time.Time{}}
		}
		r.senders[name].Sender = settings
	}
	r.staleTime = s.StaleTime
}

// Steers reports whether any prefix asks to be steered.
func (r *RIB) Steers() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return !r.table.routes.isEmpty()
}

// Usage returns what a sender has in the RIB.
func (r *RIB) Usage(sender string) Usage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.table.Usage(sender)
}

// A Snapshot is the RIB at one moment, without its prefixes. It is not changed afterwards.
type Snapshot struct {
	Entries []policy.Entry
	Groups  []policy.Group
	// Awaited names a sender that has yet to send all it has, if there is one.
	Awaited  string
	Problems problem.List
	// Deadline is when the next stale routes go, or a sender has been quiet for long enough.
	Deadline time.Time
}

// Snapshot drops the stale routes whose time is up, and returns what is left.
// Guarded holds the addresses that no steered prefix may capture, with the
// kernel's route to each. If it is nil they were not looked up, and so no
// prefix is steered.
func (r *RIB) Snapshot(now time.Time, guarded map[sr.Target]sr.Match) Snapshot {
	r.mu.Lock()
	defer r.mu.Unlock()
	var snapshot Snapshot
	routes := &r.table.routes
	for _, name := range slices.Sorted(maps.Keys(r.senders)) {
		complete, quietAt := r.senders[name].hasSentAll(now)
		snapshot.Deadline = sr.Earliest(snapshot.Deadline, quietAt, r.expire(name, now))
		// A first route that has come since the lookups is left for the next snapshot.
		if routesLeftOut := guarded == nil && !routes.isEmpty(); !complete || routesLeftOut {
			snapshot.Awaited = name
		}
		if r.table.Usage(name).Refused > 0 {
			snapshot.Problems.Add(overLimit(name))
		}
	}
	routes.setGuarded(guarded)
	routes.barsChanged = false
	for d, address := range routes.barred {
		snapshot.Problems.Add(problem.Warning(problem.Steering, d,
			"%s is not steered: it would capture %s, the address of a controller or a BGP neighbor", d, address))
	}
	snapshot.Entries = r.table.Entries()
	// The groups of an empty table are listed too. Until they are, every UPDATE asks for a plan.
	if guarded != nil || routes.isEmpty() {
		snapshot.Groups = r.table.Groups()
	}
	return snapshot
}

func overLimit(sender string) problem.Problem {
	if sender == FRR {
		return problem.Warning(problem.Steering, sender, "bgpd has sent more coloured routes than headend.max-frr-routes, and the rest are not steered").
			WithRemedy("raise the limit, and run: epe-agent reset %s", sender)
	}
	return problem.Warning(problem.Controller, sender, "controller %s has sent more than its max-paths or max-routes, and the rest were refused", sender).
		WithRemedy("raise the limit, and run: epe-agent reset %s", sender)
}
