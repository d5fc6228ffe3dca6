package sbfd

import (
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// A transport puts probes on their paths, and takes in the replies.
type transport interface {
	send(probe *policy.Probe, packet []byte) error
	// wait returns when a reply has come, at the deadline if there is one, or when
	// interrupt has been called.
	wait(deadline time.Time)
	interrupt()
	// receive hands over the replies that have come, and does not wait for more.
	receive(handle func(packet []byte, from netip.Addr))
	close()
}

// An Initiator runs the probes. Any goroutine may call its methods.
type Initiator struct {
	changed func()
	open    func() (transport, error)
	running sync.WaitGroup

	mu        sync.Mutex
	transport transport // nil while there are no probes, or if it cannot be opened
	broken    bool      // it cannot be opened
	sessions  map[policy.ProbeKey]*session
	byOurs    map[uint32]*session
	ordered   []*session
	next      time.Time                               // the earliest of the sessions' deadlines
	verdicts  map[policy.ProbeKey]policy.ProbeVerdict // nil once one has changed
}

// NewInitiator returns an initiator that calls changed when a verdict has.
func NewInitiator(changed func()) *Initiator {
	return &Initiator{changed: changed, open: openSockets}
}

// Probe makes the probes that run those given. One that is running keeps its state.
func (in *Initiator) Probe(probes []policy.Probe) (err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if len(probes) > 0 && in.transport == nil {
		if in.transport, err = in.open(); err == nil {
			t := in.transport
			in.running.Go(func() { in.run(t) })
		} else {
			probes = nil
		}
	}
	if broken := err != nil; broken != in.broken {
		in.broken = broken
		in.changed()
	}
	in.replace(probes, time.Now())
	if in.transport != nil {
		in.transport.interrupt()
	}
	if len(probes) == 0 {
		in.transport = nil
	}
	return err
}

func (in *Initiator) replace(probes []policy.Probe, now time.Time) {
	sessions, byOurs := make(map[policy.ProbeKey]*session, len(probes)), make(map[uint32]*session, len(probes))
	in.ordered = make([]*session, len(probes))
	fresh := 0
	for i, probe := range probes {
		s := in.sessions[probe.ProbeKey]
		if s == nil {
			// It is random, so that only a router on the path can make up a reply.
			ours := rand.Uint32()
			for ours == 0 || in.byOurs[ours] != nil || byOurs[ours] != nil {
				ours = rand.Uint32()
			}
			// Many new probes start in turn, as one burst could overflow a queue.
			s = newSession(probe, ours, now.Add(time.Duration(fresh/startsAtOnce)*time.Millisecond%probe.Interval))
			fresh++
		}
		in.watch(s, func() { s.configure(probe, now) })
		sessions[probe.ProbeKey], byOurs[s.discriminator], in.ordered[i] = s, s, s
	}
	if fresh > 0 || len(sessions) != len(in.sessions) {
		in.verdicts = nil
	}
	in.sessions, in.byOurs, in.next = sessions, byOurs, now
}

// startsAtOnce is how many new probes start in one millisecond.
const startsAtOnce = 16

// watch runs a step of a session, and reports a verdict that it changes.
func (in *Initiator) watch(s *session, step func()) {
	before := s.verdict
	if step(); s.verdict != before {
		in.verdicts = nil
		in.changed()
	}
}

// run works with a transport for as long as it is the initiator's.
func (in *Initiator) run(t transport) {
	defer t.close()
	for {
		in.mu.Lock()
		if in.transport != t {
			in.mu.Unlock()
			return
		}
		// Replies come first, so that none waits in the socket while its path is judged.
		now := time.Now()
		t.receive(in.receive)
		if !in.next.IsZero() && !now.Before(in.next) {
			in.advance(t, now)
		}
		next := in.next
		in.mu.Unlock()
		t.wait(next)
	}
}

func (in *Initiator) receive(packet []byte, from netip.Addr) {
	reply, err := parseControl(packet)
	if s := in.byOurs[reply.yourDiscriminator]; err == nil && s != nil {
		in.watch(s, func() { s.receive(reply, from, time.Now()) })
		in.next = sr.Earliest(in.next, s.deadline())
	}
}

func (in *Initiator) advance(t transport, now time.Time) {
	in.next = time.Time{}
	packet := make([]byte, 0, controlLength)
	for _, s := range in.ordered {
		if !s.Paused && !now.Before(s.deadline()) {
			in.watch(s, func() {
				if probe, due := s.advance(now); due {
					_ = t.send(&s.Probe, probe.append(packet)) // a probe that is not sent is one that is lost
				}
			})
		}
		in.next = sr.Earliest(in.next, s.deadline())
	}
}

// Verdicts returns each probe's verdict, in a map that is not changed afterwards.
// It is nil if probes cannot be sent at all.
func (in *Initiator) Verdicts() map[policy.ProbeKey]policy.ProbeVerdict {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.broken {
		return nil
	}
	if in.verdicts == nil {
		in.verdicts = make(map[policy.ProbeKey]policy.ProbeVerdict, len(in.ordered))
		for _, s := range in.ordered {
			in.verdicts[s.ProbeKey] = s.verdict
		}
	}
	return in.verdicts
}

// Stats returns each probe's figures.
func (in *Initiator) Stats() map[policy.ProbeKey]policy.ProbeStats {
	in.mu.Lock()
	defer in.mu.Unlock()
	stats := make(map[policy.ProbeKey]policy.ProbeStats, len(in.ordered))
	for _, s := range in.ordered {
		stats[s.ProbeKey] = s.stats
	}
	return stats
}

// Close ends the probes.
func (in *Initiator) Close() {
	_ = in.Probe(nil) // with no probes there is nothing to fail
	in.running.Wait()
}
