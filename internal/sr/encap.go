package sr

import (
	"net/netip"
	"strings"
)

// An Encap is an outer IPv6 header with a list of SRv6 SIDs, in a form that can
// be compared and used as a map key. The empty Encap is none.
type Encap string

// The first byte of an Encap says which of the headend behaviors it is (RFC 8986 §5).
const (
	hEncaps    = 'f'
	hEncapsRed = 'r'
)

// MaxSegments is the most SIDs that a Segment Routing Header can hold.
const MaxSegments = 127

const (
	sidSize    = 16
	ipv6Header = 40
	srhFixed   = 8 // the part of a Segment Routing Header before its SIDs
	srhType    = 4
)

// NewEncap returns the encapsulation that visits the SIDs in the given order.
func NewEncap(reduced bool, sids ...netip.Addr) Encap {
	b := append(make([]byte, 0, 1+sidSize*len(sids)), hEncaps)
	if reduced {
		b[0] = hEncapsRed
	}
	for _, sid := range sids {
		b = append(b, sid.AsSlice()...)
	}
	return Encap(b)
}

// Len is the number of SIDs.
func (e Encap) Len() int { return len(e) / sidSize }

// At returns the SID that is visited after i others.
func (e Encap) At(i int) netip.Addr {
	return netip.AddrFrom16([sidSize]byte([]byte(e[1+sidSize*i:][:sidSize])))
}

// SIDs returns the SIDs in the order in which they are visited.
func (e Encap) SIDs() (sids []netip.Addr) {
	for i := range e.Len() {
		sids = append(sids, e.At(i))
	}
	return sids
}

// Reduced reports whether the first SID is only in the destination address.
func (e Encap) Reduced() bool { return e != "" && e[0] == hEncapsRed }

// Full returns the same SIDs, with all of them in the header.
func (e Encap) Full() Encap {
	if e.Reduced() {
		return Encap(rune(hEncaps)) + e[1:]
	}
	return e
}

// inHeader is the number of SIDs in the Segment Routing Header.
func (e Encap) inHeader() int {
	if e.Reduced() {
		return e.Len() - 1
	}
	return e.Len()
}

// Overhead is the number of bytes by which a packet grows.
func (e Encap) Overhead() int {
	switch {
	case e == "":
		return 0
	case e.inHeader() == 0:
		return ipv6Header
	}
	return ipv6Header + srhFixed + sidSize*e.inHeader()
}

// AppendSRH appends the Segment Routing Header (RFC 8754 §2), which has the last
// SID first. The reduced form of a single SID has no header.
func (e Encap) AppendSRH(b []byte, nextHeader uint8) []byte {
	n := e.inHeader()
	if n == 0 {
		return b
	}
	b = append(b, nextHeader, uint8(2*n), srhType, uint8(e.Len()-1), uint8(n-1), 0, 0, 0)
	for i := range n {
		b = append(b, e.At(e.Len()-1-i).AsSlice()...)
	}
	return b
}

// A RoutingHeader is a Segment Routing Header that has been read.
type RoutingHeader struct {
	NextHeader   uint8
	SegmentsLeft int
	SIDs         []netip.Addr // in the order in which they are visited
	Size         int
}

// ParseSRH reads the header at the start of b, if that is a whole one.
func ParseSRH(b []byte) (h RoutingHeader, ok bool) {
	if len(b) < srhFixed || b[2] != srhType {
		return h, false
	}
	h = RoutingHeader{NextHeader: b[0], SegmentsLeft: int(b[3]), Size: srhFixed + 8*int(b[1])}
	count := int(b[4]) + 1
	if h.Size > len(b) || srhFixed+sidSize*count > h.Size || h.SegmentsLeft > count {
		return RoutingHeader{}, false
	}
	for i := count - 1; i >= 0; i-- {
		h.SIDs = append(h.SIDs, netip.AddrFrom16([sidSize]byte(b[srhFixed+sidSize*i:])))
	}
	return h, true
}

// An Encapsulated is an IP packet under an outer IPv6 header.
type Encapsulated struct {
	Destination   netip.Addr
	Length        int // of the outer packet, of which only the start may be here
	RoutingHeader     // with no SIDs if there is none
	Inner         []byte
}

// ParseEncapsulated reads an IPv6 packet, if it has the form that H.Encaps gives.
func ParseEncapsulated(b []byte) (p Encapsulated, ok bool) {
	const innerIPv4, innerIPv6, routingHeader = 4, 41, 43
	if len(b) < ipv6Header || b[0]>>4 != 6 {
		return p, false
	}
	p.Destination = netip.AddrFrom16([16]byte(b[24:]))
	p.Length, p.NextHeader = ipv6Header+int(b[4])<<8+int(b[5]), b[6]
	if p.NextHeader == routingHeader {
		if p.RoutingHeader, ok = ParseSRH(b[ipv6Header:]); !ok {
			return p, false
		}
	}
	p.Inner = b[ipv6Header+p.Size:]
	return p, len(p.Inner) > 0 && (p.NextHeader == innerIPv4 || p.NextHeader == innerIPv6)
}

func (e Encap) String() string {
	sids := make([]string, e.Len())
	for i := range sids {
		sids[i] = e.At(i).String()
	}
	return strings.Join(sids, " ")
}
