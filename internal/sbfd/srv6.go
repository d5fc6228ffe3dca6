package sbfd

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// encapsulate appends a probe's packet under the outer headers that its list gives
// the traffic. The packet inside is the same as under labels.
func encapsulate(b []byte, source netip.Addr, encap sr.Encap, d datagram) []byte {
	inner := uint8(unix.IPPROTO_IPIP)
	if d.to.Addr().Is6() {
		inner = unix.IPPROTO_IPV6
	}
	next, start := inner, len(b)
	if encap.Overhead() > ipv6Header {
		next = unix.IPPROTO_ROUTING
	}
	b = append(be.AppendUint32(b, 6<<28|networkControl<<25), 0, 0, next, labelTTL)
	b = append(append(b, source.AsSlice()...), encap.At(0).AsSlice()...)
	b = d.append(encap.AppendSRH(b, inner), probeTTL)
	be.PutUint16(b[start+4:], uint16(len(b)-start-ipv6Header))
	return b
}

// localSIDs knows which addresses are this router's SRv6 SIDs. It asks the kernel,
// so that a probe is answered only while its list's last SID exists.
type localSIDs struct {
	ask     func(netip.Addr) bool // nil if none is
	known   map[netip.Addr]bool
	askedAt time.Time
}

// sidMemory is how long an answer of the kernel's stands.
const sidMemory = 50 * time.Millisecond

func (l *localSIDs) has(sid netip.Addr, now time.Time) bool {
	if l.known == nil || now.Sub(l.askedAt) > sidMemory {
		l.known, l.askedAt = map[netip.Addr]bool{}, now
	}
	local, asked := l.known[sid]
	if !asked && l.ask != nil {
		local = l.ask(sid)
		l.known[sid] = local
	}
	return local
}

// endsHere reports whether all the SIDs that a packet has yet to visit are this router's.
func (l *localSIDs) endsHere(p sr.Encapsulated, now time.Time) bool {
	isElsewhere := func(sid netip.Addr) bool { return !l.has(sid, now) }
	return !isElsewhere(p.Destination) && !slices.ContainsFunc(p.SIDs[len(p.SIDs)-p.SegmentsLeft:], isElsewhere)
}
