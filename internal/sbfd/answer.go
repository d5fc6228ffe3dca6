package sbfd

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

const (
	// shortestInterval is the reflector's Required Min RX Interval.
	shortestInterval = 10 * time.Millisecond
	// longestFarewell bounds how long a reflector that is stopping says AdminDown.
	longestFarewell = 3 * time.Second
)

// A responder decides what the reflector says (RFC 7880 §7.2). It does no I/O and reads no clock.
type responder struct {
	policy.Reflection
	limiter  *rate.Limiter
	sids     localSIDs
	stopping bool
	stats    policy.ReflectorStats

	slowest     time.Duration // the longest interval that the initiators have used of late
	slowestSeen time.Time
}

func (r *responder) configure(reflection policy.Reflection) {
	if r.limiter == nil || reflection.MaxRate != r.MaxRate {
		r.limiter = rate.NewLimiter(rate.Limit(reflection.MaxRate), reflection.MaxRate)
	}
	r.Reflection = reflection
}

// A sender delivers a reply: by routing, or with retrace to the neighbor that the probe came from.
type sender func(reply control, from netip.Addr, to netip.AddrPort, retrace bool) error

// answer replies to a packet from a tap, if it deserves that.
func (r *responder) answer(packet []byte, labelled bool, now time.Time, send sender) {
	if labelled {
		var endsHere bool
		if packet, endsHere = popLabels(packet, r.Labels); !endsHere {
			return
		}
	} else if outer, encapsulated := sr.ParseEncapsulated(packet); encapsulated {
		if packet = outer.Inner; !r.sids.endsHere(outer, now) {
			return
		}
	}
	d, ok := parseDatagram(packet)
	from, forUs := r.replySource(d.to.Addr())
	if !ok || !forUs || d.to.Port() != Port {
		return
	}
	probe, err := parseControl(d.payload)
	switch {
	// A packet without the D bit, or from this port, is another reflector's reply (RFC 7880 Appendix A).
	case err != nil || !probe.demand || d.from.Port() == Port || !r.allows(d.from.Addr()):
		r.stats.Refused++
	case !r.Discriminators[probe.yourDiscriminator]:
		r.stats.Unknown++
	case !r.withinRate(r.Addresses[d.to.Addr()], now):
		r.stats.RateLimited++
		r.stats.LastRateLimited = now
	case !from.IsValid() || r.reply(probe, from, d.from, send) != nil:
		r.stats.Unsent++
		r.stats.LastUnsent, r.stats.UnsentTo = now, d.from.Addr()
	default:
		r.stats.Answered++
		r.notePace(probe.desiredMinTx, now)
	}
}

// replySource returns where the reply to a probe for an address comes from (RFC
// 7881 §6.1), and whether the probe is for this router at all.
func (r *responder) replySource(to netip.Addr) (from netip.Addr, forUs bool) {
	switch {
	case labelled4.Contains(to):
		return r.Source4, true
	case labelled6.Contains(to):
		return r.Source6, true
	}
	return to, r.Addresses[to]
}

// allows is the filter of RFC 7881 §7.
func (r *responder) allows(source netip.Addr) bool {
	martian := !source.IsGlobalUnicast() || source.Is4In6() || r.Addresses[source]
	return !martian && (len(r.Allow) == 0 || slices.ContainsFunc(r.Allow, func(p netip.Prefix) bool { return p.Contains(source) }))
}

// withinRate takes one reply from the allowance. Any host that can reach one of our
// addresses can route probes to it, so those leave half for the label-switched ones.
func (r *responder) withinRate(routed bool, now time.Time) bool {
	if routed && r.limiter.TokensAt(now) < float64(r.MaxRate)/2 {
		return false
	}
	return r.limiter.AllowN(now, 1)
}

func (r *responder) reply(probe control, from netip.Addr, to netip.AddrPort, send sender) error {
	reply := control{
		state: up, final: probe.poll, detectMult: probe.detectMult,
		myDiscriminator: probe.yourDiscriminator, yourDiscriminator: probe.myDiscriminator,
		desiredMinTx: probe.desiredMinTx, requiredMinRx: shortestInterval,
	}
	if r.stopping {
		reply.state, reply.diagnostic = adminDown, administrativelyDown
	}
	err := send(reply, from, to, false)
	if probe.diagnostic == reversePathDown {
		reply.diagnostic = pathDown
		_ = send(reply, from, to, true) // the routed reply is the one that is owed
	}
	return err
}

func (r *responder) notePace(interval time.Duration, now time.Time) {
	if interval >= r.slowest || now.Sub(r.slowestSeen) > longestFarewell {
		r.slowest, r.slowestSeen = interval, now
	}
}

// farewell returns how long it takes until every initiator has sent another probe,
// and one more in case that is lost. It is 0 if nobody is probing.
func (r *responder) farewell(now time.Time) time.Duration {
	const slack = 250 * time.Millisecond // for an initiator that is busy
	if now.Sub(r.slowestSeen) > 2*longestFarewell {
		return 0
	}
	return min(2*r.slowest+slack, longestFarewell)
}
