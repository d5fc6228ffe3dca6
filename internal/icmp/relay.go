package icmp

import (
	"context"
	"fmt"
	"hash/maphash"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/time/rate"

	"epe-agent/internal/sr"
)

// A Relay passes the errors for SRv6 packets on to their senders (RFC 2473 §8).
// A router that drops such a packet tells its outer source, which is this router,
// and Linux does nothing with that. It is the same when this router drops it.
type Relay struct {
	in  *icmp.PacketConn
	out *Responder

	limits limits
	untold atomic.Pointer[sr.TooBig]
}

// RelaySettings are what a relay needs to know at the time of an error.
type RelaySettings struct {
	Rate int // errors a second
	// IsOurs tells our packets from those of other tunnels, whose senders may be in a VRF.
	IsOurs func(sr.Encapsulated) bool
}

// OpenRelay returns a relay for this network namespace.
func OpenRelay() (*Relay, error) {
	out, err := Open()
	if err != nil {
		return nil, err
	}
	in, err := icmp.ListenPacket("ip6:ipv6-icmp", "::")
	if err != nil {
		out.Close()
		return nil, fmt.Errorf("opening a raw socket: %w", err)
	}
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	for _, t := range []ipv6.ICMPType{ipv6.ICMPTypePacketTooBig, ipv6.ICMPTypeTimeExceeded, ipv6.ICMPTypeDestinationUnreachable} {
		filter.Accept(t)
	}
	_ = in.IPv6PacketConn().SetICMPFilter(&filter) // without it, the other types are only read in vain
	return &Relay{in: in, out: out}, nil
}

// Run relays errors until ctx ends, and then closes the relay.
func (r *Relay) Run(ctx context.Context, settings func() RelaySettings) error {
	defer r.out.Close()
	context.AfterFunc(ctx, func() { _ = r.in.Close() })
	for buffer := make([]byte, minIPv6MTU); ; {
		n, from, err := r.in.ReadFrom(buffer)
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return fmt.Errorf("reading ICMPv6 errors: %w", err)
		}
		if e, ok := parseTunnelError(buffer[:n]); ok {
			e.router, _ = netip.AddrFromSlice(from.(*net.IPAddr).IP)
			r.relay(e, settings(), time.Now())
		}
	}
}

func (r *Relay) relay(e tunnelError, s RelaySettings, now time.Time) {
	if !s.IsOurs(e.Encapsulated) {
		return
	}
	message, to, helps := e.forSender()
	if e.kind == ipv6.ICMPTypePacketTooBig && (!helps || s.Rate == 0) {
		r.untold.Store(&sr.TooBig{At: now, Router: e.router, MTU: e.mtu, Size: e.Length})
	}
	if message == nil || !r.limits.allow(to, s.Rate, now) {
		return
	}
	if r.out.route(message, to, 0) == nil {
		r.out.routed.Add(1)
	} else {
		r.out.failed.Add(1)
	}
}

// Totals returns what has become of the errors so far.
func (r *Relay) Totals() sr.ICMPErrors { return r.out.Totals() }

// Untold returns the last packet that was too big and whose sender cannot be made to send less, or nil.
func (r *Relay) Untold() *sr.TooBig { return r.untold.Load() }

const minIPv6MTU = 1280

// A tunnelError is an ICMPv6 error about an encapsulated packet.
type tunnelError struct {
	sr.Encapsulated
	kind   ipv6.ICMPType
	mtu    int
	router netip.Addr
}

func parseTunnelError(message []byte) (e tunnelError, ok bool) {
	if len(message) < icmpHeaderSize {
		return e, false
	}
	e.kind, e.mtu = ipv6.ICMPType(message[0]), int(be.Uint32(message[4:]))
	e.Encapsulated, ok = sr.ParseEncapsulated(message[icmpHeaderSize:])
	switch e.kind {
	case ipv6.ICMPTypePacketTooBig: // no IPv6 link has less (RFC 8201 §4)
		return e, ok && e.mtu >= minIPv6MTU
	case ipv6.ICMPTypeTimeExceeded, ipv6.ICMPTypeDestinationUnreachable:
		return e, ok
	default:
		return e, false
	}
}

// forSender returns the error for the sender of the inner packet, or nil if it may
// have none. For a packet that was too big, helps says that the sender can mend that.
func (e tunnelError) forSender() (m *icmp.Message, to netip.Addr, helps bool) {
	const hostUnreachable, addressUnreachable = 1, 3
	p, tooBig := packet{ip: e.Inner}, e.kind == ipv6.ICMPTypePacketTooBig
	if !p.parseIP(!tooBig) || p.destination.IsLoopback() { // that is where S-BFD probes are addressed
		return nil, to, false
	}
	switch mtu := e.mtu - ipv6.HeaderLen - e.Size; {
	case tooBig && p.source.Is6() && mtu < minIPv6MTU:
		return p.fitsOnly(minIPv6MTU), p.source, false
	case tooBig:
		return p.fitsOnly(mtu), p.source, true
	case p.source.Is4(): // its own TTL has no part in the outer hop limit
		m = &icmp.Message{Type: ipv4.ICMPTypeDestinationUnreachable, Code: hostUnreachable, Body: &icmp.DstUnreach{Data: p.quote()}}
	case e.kind == ipv6.ICMPTypeTimeExceeded:
		m = p.timeExceeded(false)
	default:
		m = &icmp.Message{Type: ipv6.ICMPTypeDestinationUnreachable, Code: addressUnreachable, Body: &icmp.DstUnreach{Data: p.quote()}}
	}
	return m, p.source, false
}

// limits bound the rate of errors as the counting program does for labels: one
// sender gets a tenth of the rate, so that a flood does not silence the rest.
type limits struct {
	rate    int
	seed    maphash.Seed
	all     *rate.Limiter
	senders [256]*rate.Limiter
}

func (l *limits) allow(sender netip.Addr, perSecond int, now time.Time) bool {
	const burst = 200
	if perSecond == 0 {
		return false
	}
	if perSecond != l.rate {
		*l = limits{rate: perSecond, seed: maphash.MakeSeed(), all: rate.NewLimiter(rate.Limit(perSecond), burst)}
		for i := range l.senders {
			l.senders[i] = rate.NewLimiter(rate.Limit(perSecond)/10, burst/10)
		}
	}
	return l.senders[maphash.Comparable(l.seed, sender)%uint64(len(l.senders))].AllowN(now, 1) && l.all.AllowN(now, 1)
}
