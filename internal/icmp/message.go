package icmp

import (
	"net/netip"
	"slices"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// How much of a packet an error quotes: all that fits in 576 bytes (RFC 1812
// §4.3.2.3) or in 1,280 (RFC 4443 §2.4). With extensions it is 128 bytes, which
// is where older programs look for them (RFC 4884 §5.3).
const (
	icmpHeaderSize     = 8
	quoteIPv4          = 576 - ipv4.HeaderLen - icmpHeaderSize
	quoteIPv6          = 1280 - ipv6.HeaderLen - icmpHeaderSize
	quoteWithExtension = 128
)

func (p packet) quote() []byte {
	if p.source.Is4() {
		return p.ip[:min(len(p.ip), quoteIPv4)]
	}
	return p.ip[:min(len(p.ip), quoteIPv6)]
}

// tooBig returns the error for a packet whose top label has room for mtu bytes
// under it. The sender can use what the other labels leave (RFC 3032 §3.4, §3.5).
func (p packet) tooBig(mtu int) *icmp.Message {
	return p.fitsOnly(mtu - (len(p.stack) - entrySize))
}

// fitsOnly returns the error that asks for IP packets of at most mtu bytes.
func (p packet) fitsOnly(mtu int) *icmp.Message {
	const fragmentationNeeded = 4
	mtu = max(mtu, 0)
	if p.source.Is4() { // icmp.DstUnreach has no field for the MTU
		body := append(be.AppendUint32(nil, uint32(min(mtu, 0xffff))), p.quote()...)
		return &icmp.Message{Type: ipv4.ICMPTypeDestinationUnreachable, Code: fragmentationNeeded, Body: &icmp.RawBody{Data: body}}
	}
	return &icmp.Message{Type: ipv6.ICMPTypePacketTooBig, Body: &icmp.PacketTooBig{MTU: mtu, Data: p.quote()}}
}

// timeExceeded returns the error for a packet whose top label has expired.
func (p packet) timeExceeded(showLabels bool) *icmp.Message {
	body := &icmp.TimeExceeded{Data: p.quote()}
	if showLabels { // RFC 4950 §5
		stack := &icmp.MPLSLabelStack{Class: 1, Type: 1}
		for bytes := range slices.Chunk(p.stack, entrySize) {
			entry := int(be.Uint32(bytes))
			stack.Labels = append(stack.Labels, icmp.MPLSLabel{Label: entry >> 12, TC: entry >> 9 & 7, S: entry&entryBottom != 0, TTL: entry & 0xff})
		}
		body.Data, body.Extensions = body.Data[:min(len(body.Data), quoteWithExtension)], []icmp.Extension{stack}
	}
	if p.source.Is4() {
		return &icmp.Message{Type: ipv4.ICMPTypeTimeExceeded, Body: body}
	}
	return &icmp.Message{Type: ipv6.ICMPTypeTimeExceeded, Body: body}
}

// underSameLabels returns an error as an IP packet under the labels of the
// packet that it answers, with fresh TTLs (RFC 3032 §2.3.2).
func (p packet) underSameLabels(m *icmp.Message, from netip.Addr) ([]byte, error) {
	const ttl = 64
	out := slices.Clone(p.stack)
	for entry := range slices.Chunk(out, entrySize) {
		entry[entrySize-1] = ttl
	}
	addresses := append(from.AsSlice(), p.source.AsSlice()...)
	if from.Is6() {
		message, err := m.Marshal(icmp.IPv6PseudoHeader(from.AsSlice(), p.source.AsSlice()))
		header := []byte{ipv6.Version << 4, 6: unix.IPPROTO_ICMPV6, 7: ttl}
		be.PutUint16(header[4:], uint16(len(message)))
		return slices.Concat(out, header, addresses, message), err
	}
	message, err := m.Marshal(nil)
	header := append([]byte{ipv4.Version<<4 | ipv4.HeaderLen/4, 8: ttl, 9: unix.IPPROTO_ICMP, 11: 0}, addresses...)
	be.PutUint16(header[2:], uint16(len(header)+len(message)))
	be.PutUint16(header[10:], sr.Checksum(0, header))
	return slices.Concat(out, header, message), err
}
