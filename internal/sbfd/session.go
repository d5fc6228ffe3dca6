package sbfd

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

const (
	// firstReplyWait is how long a new session waits for its first reply, which
	// may have to wait for ARP on every hop.
	firstReplyWait = 2 * time.Second
	// slowInterval is the rate toward a reflector that is silent or says AdminDown
	// (RFC 7880 §7.3.3, §8.2).
	slowInterval = time.Second
	// longestInterval is as far as a reflector can slow us down.
	longestInterval = 10 * time.Second
	// measureEvery is how often the round-trip time is measured.
	measureEvery = time.Second
	// copiesFor is how long after a missing reply the probes ask for a copy of each
	// reply (see reversePathDown).
	copiesFor = 10 * time.Second
)

// A session is one initiator's state machine (RFC 7880 §7.3.1), with a hold-down
// after a failure and a grace after AdminDown. It does no I/O and reads no clock.
type session struct {
	policy.Probe
	discriminator uint32 // our own
	verdict       policy.ProbeVerdict
	since         time.Time // when the verdict's state began
	stats         policy.ProbeStats

	due         time.Time // of the next probe
	heard       time.Time // when the latest reply came, or the wait for the first began
	missed      int       // probes sent since then
	firstMissed time.Time // when the first of those was sent
	copiesUntil time.Time
	remoteMinRx time.Duration // the shortest interval that the reflector takes
	owesFinal   bool

	// A reply does not say which probe it is for, and on a long path several are
	// in flight. So the round trip is timed from a Poll to its Final.
	polled   time.Time // zero unless a Poll Sequence is running
	nextPoll time.Time
	sample   time.Duration
}

func newSession(probe policy.Probe, discriminator uint32, now time.Time) *session {
	return &session{Probe: probe, discriminator: discriminator, since: now, heard: now, due: now}
}

// configure takes new settings for the same key. A pause is no failure, but what
// worked before it must be heard from again.
func (s *session) configure(probe policy.Probe, now time.Time) {
	switch state := s.verdict.State; {
	case probe.Paused && state.Alive():
		s.enter(policy.ProbePending, now)
	case probe.Paused && state == policy.ProbeRecovering:
		s.enter(policy.ProbeDown, now)
	case s.Paused && !probe.Paused:
		s.due, s.heard, s.missed, s.polled = now, now, 0, time.Time{}
	}
	if probe.Interval < s.Interval && !s.slow() {
		s.due = now
	}
	s.Probe = probe
}

func (s *session) enter(state policy.Liveness, now time.Time) {
	if s.verdict.State.Alive() && state == policy.ProbeDown {
		s.stats.Failures++
	}
	s.verdict.State, s.since = state, now
}

func (s *session) slow() bool {
	return s.verdict.AdminDown || s.verdict.State == policy.ProbeDown || s.verdict.State == policy.ProbeUnanswered
}

func (s *session) interval() time.Duration {
	if s.slow() {
		return max(s.Interval, s.remoteMinRx, slowInterval)
	}
	return max(s.Interval, s.remoteMinRx)
}

// deadline returns when advance has something to do, or zero for never.
func (s *session) deadline() time.Time {
	switch {
	case s.Paused:
		return time.Time{}
	case s.verdict.State == policy.ProbeRestarting:
		return sr.Earliest(s.due, s.since.Add(s.RestartHold))
	}
	return s.due
}

// advance runs the timers once the deadline has come, and returns a probe if one is due.
func (s *session) advance(now time.Time) (probe control, due bool) {
	switch s.verdict.State {
	case policy.ProbePending:
		if s.silent(now) && now.Sub(s.heard) >= s.firstWait() {
			s.enter(policy.ProbeUnanswered, now)
		}
	case policy.ProbeUp, policy.ProbeRecovering:
		if s.silent(now) {
			s.enter(policy.ProbeDown, now)
		}
	case policy.ProbeRestarting:
		if now.Sub(s.since) >= s.RestartHold {
			s.enter(policy.ProbeDown, now)
		}
	}
	if now.Before(s.due) {
		return control{}, false
	}
	return s.send(now), true
}

// firstWait returns how long a pending session waits. If both agents restart at
// once, the reflector's AdminDown keeps the routes that the headend found in place.
func (s *session) firstWait() time.Duration {
	if s.verdict.AdminDown {
		return max(firstReplyWait, s.RestartHold)
	}
	return firstReplyWait
}

// silent reports whether the detection time has passed with no reply. Only probes
// that were sent, and have had time to come back, count against the path: if this
// process was not running, the silence is its own.
func (s *session) silent(now time.Time) bool {
	return s.missed >= int(s.Multiplier) &&
		now.Sub(s.heard) >= time.Duration(s.Multiplier)*max(s.Interval, s.remoteMinRx) &&
		now.Sub(s.firstMissed) > s.stats.RoundTrip
}

func (s *session) send(now time.Time) control {
	if s.missed++; s.missed == 1 {
		s.firstMissed = now
	} else {
		s.copiesUntil = now.Add(copiesFor)
	}
	s.stats.Sent++
	s.due = s.after(now)

	probe := control{
		state: down, demand: true, detectMult: s.Multiplier, desiredMinTx: s.interval(),
		myDiscriminator: s.discriminator, yourDiscriminator: s.Discriminator,
	}
	if state := s.verdict.State; state == policy.ProbeUp || state == policy.ProbeRecovering {
		probe.state = up
	}
	if now.Before(s.copiesUntil) {
		probe.diagnostic = reversePathDown
	}
	if s.slow() || s.polled.IsZero() && !now.Before(s.nextPoll) {
		s.polled = now
	}
	// A packet never has both bits (RFC 5880 §6.5).
	probe.final, probe.poll = s.owesFinal, !s.owesFinal && !s.polled.IsZero()
	s.owesFinal = false
	return probe
}

// after returns when the probe after one sent now is due: from 75 to 90 percent of
// the interval later (RFC 5880 §6.8.7). The times lie on a grid, so that one
// wake-up serves many sessions.
func (s *session) after(now time.Time) time.Time {
	interval := s.interval()
	if s.verdict.AdminDown { // jitter may not make it faster than the slow rate
		interval = max(interval, slowInterval*4/3)
	}
	due := now.Add(interval*8/10 + rand.N(interval/10))
	return due.Add(-due.Sub(epoch).Abs() % (interval / 20))
}

// epoch is the grid's origin. Time.Truncate would drop the monotonic reading.
var epoch = time.Now()

// receive takes a reply that bears our discriminator.
func (s *session) receive(reply control, from netip.Addr, now time.Time) {
	if s.Paused || reply.demand || reply.myDiscriminator != s.Discriminator || reply.state != up && reply.state != adminDown {
		return
	}
	// Another router may have the same label, and answer for an exit of its own.
	if !s.ReplyFrom.IsUnspecified() && from != s.ReplyFrom {
		if !s.verdict.State.Alive() {
			s.verdict.Stranger = from
		}
		return
	}
	if isCopy := reply.diagnostic == pathDown; !isCopy {
		s.stats.Received++
	}
	s.remoteMinRx, s.owesFinal = min(reply.requiredMinRx, longestInterval), s.owesFinal || reply.poll
	if reply.final && !s.polled.IsZero() {
		s.measure(now)
	}
	wasSlow := s.slow()
	s.verdict.AdminDown, s.verdict.Stranger = reply.state == adminDown, netip.Addr{}
	if s.verdict.AdminDown {
		s.receiveAdminDown(now)
	} else {
		s.receiveUp(now)
	}
	if s.slow() != wasSlow {
		s.due = s.after(now)
	}
}

func (s *session) receiveAdminDown(now time.Time) {
	switch s.verdict.State {
	case policy.ProbeUp:
		s.enter(policy.ProbeRestarting, now)
	case policy.ProbeRecovering:
		s.enter(policy.ProbeDown, now)
	}
}

func (s *session) receiveUp(now time.Time) {
	s.heard, s.missed = now, 0
	if s.verdict.State == policy.ProbeDown {
		s.enter(policy.ProbeRecovering, now)
	}
	heldDown := s.verdict.State == policy.ProbeRecovering && now.Sub(s.since) < s.HoldDown
	if s.verdict.State != policy.ProbeUp && !heldDown {
		s.enter(policy.ProbeUp, now)
	}
}

// measure ends a Poll Sequence. The lesser of two samples stands, as a lost Poll
// makes one too long by a whole interval.
func (s *session) measure(now time.Time) {
	previous := s.sample
	s.sample = now.Sub(s.polled)
	if s.stats.RoundTrip = s.sample; previous != 0 {
		s.stats.RoundTrip = min(s.sample, previous)
	}
	s.polled, s.nextPoll = time.Time{}, now.Add(measureEvery)
}
