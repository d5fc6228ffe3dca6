package icmp

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

var be = binary.BigEndian

const (
	entrySize   = 4 // of a label stack entry
	entryBottom = 0x100
)

// A packet is the start of a labelled IP packet.
type packet struct {
	stack               []byte // as it arrived
	ip                  []byte
	source, destination netip.Addr
}

// parse reads a packet from its top label on. It returns false if that is not
// an IP packet, or is one that no ICMP error may answer.
func parse(data []byte, expired bool) (p packet, ok bool) {
	end := 0
	for bottom := false; !bottom; end += entrySize {
		if len(data) <= end+entrySize {
			return p, false
		}
		bottom = be.Uint32(data[end:])&entryBottom != 0
	}
	p.stack, p.ip = data[:end], data[end:]
	ok = p.parseIP(expired)
	return p, ok
}

// parseIP reads p.ip, which is not empty, and reports whether an ICMP error may answer it.
func (p *packet) parseIP(expired bool) bool {
	switch p.ip[0] >> 4 {
	case ipv4.Version:
		return p.parseIPv4(expired)
	case ipv6.Version:
		return p.parseIPv6(expired)
	}
	return false
}

// trim leaves out the link's padding.
func (p *packet) trim(length int) { p.ip = p.ip[:min(length, len(p.ip))] }

// parseIPv4 follows RFC 1812 §4.3.2.7.
func (p *packet) parseIPv4(expired bool) bool {
	const dontFragment, fragmentOffset = 0x4000, 0x1fff
	size := int(p.ip[0]&0x0f) * 4
	// Nothing says what is under a label, so the checksum also tells IP from a pseudowire.
	if size < ipv4.HeaderLen || len(p.ip) < size || sr.Checksum(0, p.ip[:size]) != 0 || int(be.Uint16(p.ip[2:])) < size {
		return false
	}
	p.trim(int(be.Uint16(p.ip[2:])))
	p.source, p.destination = netip.AddrFrom4([4]byte(p.ip[12:])), netip.AddrFrom4([4]byte(p.ip[16:]))
	fragment := be.Uint16(p.ip[6:])
	switch {
	case fragment&fragmentOffset != 0, !expired && fragment&dontFragment == 0:
		return false
	case !isHost(p.source), p.destination.IsMulticast(), p.destination == broadcast:
		return false
	case p.ip[9] == unix.IPPROTO_ICMP:
		return len(p.ip) > size && isQuery(ipv4.ICMPType(p.ip[size]))
	}
	return true
}

// isQuery is false for errors, and for unknown types, which may be errors.
func isQuery(t ipv4.ICMPType) bool {
	switch t {
	case ipv4.ICMPTypeEcho, ipv4.ICMPTypeEchoReply, ipv4.ICMPTypeTimestamp, ipv4.ICMPTypeTimestampReply,
		ipv4.ICMPTypeExtendedEchoRequest, ipv4.ICMPTypeExtendedEchoReply:
		return true
	default:
		return false
	}
}

// parseIPv6 follows RFC 4443 §2.4 (e).
func (p *packet) parseIPv6(expired bool) bool {
	if len(p.ip) < ipv6.HeaderLen {
		return false
	}
	p.trim(ipv6.HeaderLen + int(be.Uint16(p.ip[4:])))
	p.source, p.destination = netip.AddrFrom16([16]byte(p.ip[8:])), netip.AddrFrom16([16]byte(p.ip[24:]))
	return isHost(p.source) && (!expired || !p.destination.IsMulticast()) && !mayBeICMPv6Error(p.ip[6], p.ip[ipv6.HeaderLen:])
}

// mayBeICMPv6Error looks past the extension headers. It is true if they do not end.
func mayBeICMPv6Error(next byte, rest []byte) bool {
	const firstQuery, fragmentOffset = 128, 0xfff8
	for {
		size := 8
		switch next {
		case unix.IPPROTO_ICMPV6:
			return len(rest) == 0 || rest[0] < firstQuery || ipv6.ICMPType(rest[0]) == ipv6.ICMPTypeRedirect
		case unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS, unix.IPPROTO_AH, unix.IPPROTO_FRAGMENT:
		default:
			return false
		}
		switch {
		case len(rest) < size:
			return true
		case next == unix.IPPROTO_AH:
			size += 4 * int(rest[1])
		case next != unix.IPPROTO_FRAGMENT:
			size += 8 * int(rest[1])
		case be.Uint16(rest[2:])&fragmentOffset != 0:
			return false // an ICMPv6 error is too short to be fragmented
		}
		next, rest = rest[0], rest[min(size, len(rest)):]
	}
}

var (
	broadcast   = netip.AddrFrom4([4]byte{255, 255, 255, 255})
	thisNetwork = netip.MustParsePrefix("0.0.0.0/8")
	classE      = netip.MustParsePrefix("240.0.0.0/4")
)

// isHost reports whether an address names one host, beyond the link.
func isHost(a netip.Addr) bool {
	return a.IsGlobalUnicast() && !a.Is4In6() && !thisNetwork.Contains(a) && !classE.Contains(a)
}
