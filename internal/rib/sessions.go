package rib

import (
	"slices"
	"time"

	"epe-agent/internal/sr"
)

// This file is the RIB's side of a session's life, with the receiving half of
// graceful restart (RFC 4724 §4.2). Its exported methods implement bgp.Sink.

// A sender is a neighbor that sends paths or routes.
type sender struct {
	Sender
	staleUntil map[Family]time.Time // when what is kept of its last session goes

	// These say how far it has got with its first sending since the agent started.
	endOfRIB         map[Family]bool
	quietIsEnd       bool      // it is up, and owes us no End-of-RIB
	lastHeard        time.Time // of its last UPDATE, or of its session coming up
	firstSendingDone bool
}

// quietTime is the silence after which a sender that owes no End-of-RIB is taken
// to have sent all that it has.
const quietTime = 3 * time.Second

// hasSentAll reports whether the sender has finished its first sending. If only
// its silence can tell, it also returns when that will have lasted long enough.
func (s *sender) hasSentAll(now time.Time) (yes bool, quietAt time.Time) {
	if s.quietIsEnd {
		quietAt = s.lastHeard.Add(quietTime)
	}
	if s.firstSendingDone || len(s.endOfRIB) == len(Families) || s.quietIsEnd && !now.Before(quietAt) {
		s.firstSendingDone = true
		return true, time.Time{}
	}
	return false, quietAt
}

// withSender runs change if the sender is still configured, and asks for a new plan.
func (r *RIB) withSender(name string, change func(*sender)) {
	defer r.wake.Plan()
	r.mu.Lock()
	defer r.mu.Unlock()
	if s := r.senders[name]; s != nil {
		change(s)
	}
}

func (r *RIB) sweep(name string, f Family) {
	r.table.Sweep(name, f)
	delete(r.senders[name].staleUntil, f)
}

// expire drops a sender's stale routes whose time is up, and returns when the next ones go.
func (r *RIB) expire(name string, now time.Time) (next time.Time) {
	for f, deadline := range r.senders[name].staleUntil {
		if now.Before(deadline) {
			next = sr.Earliest(next, deadline)
		} else {
			r.sweep(name, f)
		}
	}
	return next
}

// Up starts a session. Stale routes stay only in the families that the sender
// has preserved. RFC 4724 §4.1 says which senders' End-of-RIB is waited for.
func (r *RIB) Up(name string, restart Restart) {
	r.withSender(name, func(s *sender) {
		s.quietIsEnd, s.lastHeard = !restart.AwaitEndOfRIB(), r.clock()
		for f := range s.staleUntil {
			if s.staleUntil[f] = r.clock().Add(r.staleTime); !slices.Contains(restart.Preserved, f) && s.RideOut == 0 {
				r.sweep(name, f)
			}
		}
	})
}

// Update takes in an UPDATE.
func (r *RIB) Update(name string, u Update) {
	if r.apply(name, u) {
		r.wake.Plan()
	} else {
		r.wake.Prefixes()
	}
}

// apply reports whether the UPDATE has changed anything that a snapshot holds.
func (r *RIB) apply(name string, u Update) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.senders[name]
	if s == nil {
		return false
	}
	s.lastHeard = r.clock()
	withinLimits := r.table.Usage(name).Refused == 0
	r.table.Apply(name, u, s.Limits)
	firstRefusal := withinLimits && r.table.Usage(name).Refused > 0
	return firstRefusal || len(r.table.paths.changed) > 0 || r.table.routes.relist || r.table.routes.barsChanged
}

// EndOfRIB drops what the sender has not sent again since it restarted.
func (r *RIB) EndOfRIB(name string, f Family) {
	r.withSender(name, func(s *sender) {
		if _, stale := s.staleUntil[f]; stale {
			r.sweep(name, f)
		}
		s.endOfRIB[f] = true
	})
}

// Disable drops all that the sender has sent in a family.
func (r *RIB) Disable(name string, f Family) {
	r.withSender(name, func(s *sender) {
		r.table.MarkStale(name, f)
		r.sweep(name, f)
		s.endOfRIB[f] = true
	})
}

// Down ends a session. The routes of the families to keep stay, as stale, for the restart time.
func (r *RIB) Down(name string, keep []Family, restart time.Duration) {
	r.withSender(name, func(s *sender) {
		s.quietIsEnd = false
		r.table.forgetRefusals(name)
		for _, f := range Families {
			if s.RideOut > 0 {
				r.table.MarkStale(name, f)
				s.staleUntil[f] = r.clock().Add(s.RideOut)
				continue
			}
			r.table.Sweep(name, f) // what is still stale from the restart before
			r.table.MarkStale(name, f)
			if s.staleUntil[f] = r.clock().Add(restart); !slices.Contains(keep, f) {
				r.sweep(name, f)
			}
		}
	})
}
