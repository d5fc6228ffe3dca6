// Package rib keeps what the configuration and the agent's BGP neighbors have
// given it: candidate paths and coloured routes. It chooses between copies as
// BGP does, keeps a neighbor's routes while that neighbor restarts (RFC 4724
// §4.2), and groups the prefixes that ask for the same policies.
package rib

import (
	"maps"
	"net/netip"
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
	wake  func()
	clock func() time.Time

	mu        sync.Mutex
	table     *Table
	senders   map[string]*sender
	staleTime time.Duration
}

// Settings are what the configuration gives the RIB.
type Settings struct {
	Paths  []*policy.CandidatePath
	Steers map[netip.Prefix]policy.Intent
	// Senders are the controllers with accept-policies, by name.
	Senders map[string]Limits
	// StaleTime is how long a controller that is back may take to send its routes again.
	StaleTime time.Duration
}

// A sender is a controller with accept-policies.
type sender struct {
	limits     Limits
	endOfRIB   map[Family]bool      // it has come, since the agent started
	staleUntil map[Family]time.Time // when what is kept of its last session goes
}

// New returns an empty RIB. It calls wake when the loop should look again.
func New(wake func(), clock func() time.Time) *RIB {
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
			delete(r.senders, name)
		}
	}
	for name, limits := range s.Senders {
		if r.senders[name] == nil {
			r.senders[name] = &sender{endOfRIB: map[Family]bool{}, staleUntil: map[Family]time.Time{}}
		}
		r.senders[name].limits = limits
	}
	r.staleTime = s.StaleTime
}

// Steers reports whether any prefix asks to be steered.
func (r *RIB) Steers() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.table.Steers()
}

// A Snapshot is the RIB at one moment. It is not changed afterwards.
type Snapshot struct {
	Entries []policy.Entry
	Groups  []*policy.Group
	Usage   map[string]Usage // by sender
	// Awaited names a sender that has yet to send End-of-RIB, if there is one.
	Awaited  string
	Problems problem.List
	// Deadline is when the next stale routes go.
	Deadline time.Time
}

// Snapshot drops the stale routes whose time is up, and returns what is left.
// Guarded holds the addresses that no steered prefix may capture, with the
// kernel's route to each. If it is nil they were not looked up, and so no
// prefix is steered.
func (r *RIB) Snapshot(now time.Time, guarded map[netip.Addr]sr.Match) Snapshot {
	r.mu.Lock()
	defer r.mu.Unlock()
	snapshot := Snapshot{Usage: map[string]Usage{}}
	for _, name := range slices.Sorted(maps.Keys(r.senders)) {
		snapshot.Deadline = sr.Earliest(snapshot.Deadline, r.expire(name, now))
		// A first route that has come since the lookups is left for the next snapshot.
		routesLeftOut := guarded == nil && r.table.Steers()
		if len(r.senders[name].endOfRIB) < len(Families) || routesLeftOut {
			snapshot.Awaited = name
		}
		if snapshot.Usage[name] = r.table.Usage(name); snapshot.Usage[name].Refused > 0 {
			snapshot.Problems.Add(problem.Warning(problem.Controller, name,
				"controller %s has sent more than its max-paths or max-routes, and the rest were refused", name).
				WithRemedy("raise the limit, and reset the session from the controller"))
		}
	}
	if snapshot.Entries = r.table.Entries(); guarded == nil {
		return snapshot
	}
	var barred map[netip.Prefix]netip.Addr
	snapshot.Groups, barred = r.table.Groups(guarded)
	for prefix, address := range barred {
		snapshot.Problems.Add(problem.Warning(problem.Steering, prefix,
			"%s is not steered: it would capture %s, the address of a controller or a BGP neighbor", prefix, address))
	}
	return snapshot
}
