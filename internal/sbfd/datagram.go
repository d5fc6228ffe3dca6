package sbfd

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// The destinations of a labelled probe (RFC 7881 §5.1). A router at which the
// labels end too soon does not deliver it by IP, and so does not hide the fault.
var (
	labelled4 = netip.MustParsePrefix("127.0.0.1/8")
	labelled6 = netip.MustParsePrefix("::ffff:127.0.0.1/104")
)

const (
	ipv4Header = 20
	ipv6Header = 40
	udpHeader  = 8

	// The TTLs are those of RFC 7881 §5.1 and §6.1.
	labelTTL, probeTTL, replyTTL = 255, 1, 255

	bottomOfStack = 1 << 8
	// networkControl is the class selector of routing protocols (RFC 4594 §3.2).
	networkControl = 6
)

// A datagram is a UDP packet with its IP header. Probes need their own code for
// these, as the kernel neither sends nor receives a packet for 127/8 on a link.
type datagram struct {
	from, to netip.AddrPort
	payload  []byte
}

// appendLabels appends a label stack (RFC 3032 §2.1).
func appendLabels(b []byte, labels sr.Stack) []byte {
	for i := range labels.Len() {
		entry := uint32(labels.At(i))<<12 | networkControl<<9 | labelTTL
		if i == labels.Len()-1 {
			entry |= bottomOfStack
		}
		b = be.AppendUint32(b, entry)
	}
	return b
}

// popLabels returns what is under a label stack, if all its labels end at this router.
func popLabels(b []byte, endsHere map[sr.Label]bool) (rest []byte, ok bool) {
	for ; len(b) >= 4; b = b[4:] {
		entry := be.Uint32(b)
		if label := sr.Label(entry >> 12); label != sr.IPv4ExplicitNull && label != sr.IPv6ExplicitNull && !endsHere[label] {
			break
		}
		if entry&bottomOfStack != 0 {
			return b[4:], true
		}
	}
	return nil, false
}

func (d datagram) append(b []byte, ttl uint8) []byte {
	const dontFragment = 0x40
	start, length := len(b), uint16(udpHeader+len(d.payload))
	from, to := d.from.Addr().As16(), d.to.Addr().As16()
	var addresses []byte
	if d.from.Addr().Is4() {
		b = be.AppendUint16(append(b, 0x45, networkControl<<5), ipv4Header+length)
		b = append(b, 0, 0, dontFragment, 0, ttl, unix.IPPROTO_UDP, 0, 0)
		b = append(append(b, from[12:]...), to[12:]...)
		be.PutUint16(b[start+10:], sr.Checksum(0, b[start:]))
		addresses = b[start+12:]
	} else {
		b = be.AppendUint16(be.AppendUint32(b, 6<<28|networkControl<<25), length)
		b = append(b, unix.IPPROTO_UDP, ttl)
		b = append(append(b, from[:]...), to[:]...)
		addresses = b[start+8:]
	}
	start = len(b)
	for _, field := range [...]uint16{d.from.Port(), d.to.Port(), length, 0} {
		b = be.AppendUint16(b, field)
	}
	b = append(b, d.payload...)
	// The addresses are directly before the UDP header, so one sum covers both.
	sum := sr.Checksum(unix.IPPROTO_UDP+uint32(length), b[start-len(addresses):])
	if sum == 0 {
		sum = 0xffff // zero would mean that there is no checksum
	}
	be.PutUint16(b[start+6:], sum)
	return b
}

// parseDatagram reads a whole UDP packet. It does not look at the TTL, which a hop
// that pops a label may overwrite, or at the UDP checksum, which a virtual link
// leaves unfinished.
func parseDatagram(b []byte) (d datagram, ok bool) {
	var from, to netip.Addr
	var header, total int
	switch {
	case len(b) >= ipv4Header && b[0]>>4 == 4:
		header, total = 4*int(b[0]&0xf), int(be.Uint16(b[2:]))
		from, to = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
		isFragment := be.Uint16(b[6:])&0x3fff != 0
		ok = b[9] == unix.IPPROTO_UDP && header >= ipv4Header && !isFragment
	case len(b) >= ipv6Header && b[0]>>4 == 6:
		header, total = ipv6Header, ipv6Header+int(be.Uint16(b[4:]))
		from, to = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
		ok = b[6] == unix.IPPROTO_UDP
	}
	if !ok || total > len(b) || total < header+udpHeader {
		return datagram{}, false
	}
	udp := b[header:total]
	length := int(be.Uint16(udp[4:]))
	if length < udpHeader || length > len(udp) {
		return datagram{}, false
	}
	return datagram{netip.AddrPortFrom(from, be.Uint16(udp)), netip.AddrPortFrom(to, be.Uint16(udp[2:])), udp[udpHeader:length]}, true
}
