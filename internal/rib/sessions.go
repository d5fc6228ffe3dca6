package rib

import (
	"slices"
	"time"

	"epe-agent/internal/sr"
)

// This file is the RIB's side of a session's life, with the receiving half of
// graceful restart (RFC 4724 §4.2). Its exported methods implement bgp.Sink.

// withSender runs change if the sender is still configured, and wakes the loop.
func (r *RIB) withSender(name string, change func(*sender)) {
	defer r.wake()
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

// Up starts a session. Stale routes stay only in the families that the sender has preserved.
func (r *RIB) Up(name string, preserved []Family) {
	r.withSender(name, func(s *sender) {
		for f := range s.staleUntil {
			if s.staleUntil[f] = r.clock().Add(r.staleTime); !slices.Contains(preserved, f) {
				r.sweep(name, f)
			}
		}
	})
}

// Update takes in an UPDATE.
func (r *RIB) Update(name string, u Update) {
	r.withSender(name, func(s *sender) { r.table.Apply(name, u, s.limits) })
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
		for _, f := range Families {
			r.table.Sweep(name, f) // what is still stale from the restart before
			r.table.MarkStale(name, f)
			if s.staleUntil[f] = r.clock().Add(restart); !slices.Contains(keep, f) {
				r.sweep(name, f)
			}
		}
	})
}
