package arpnd

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// arpHeader says that the addresses are those of Ethernet and of IPv4, with their lengths.
var arpHeader = []byte{0, unix.ARPHRD_ETHER, unix.ETH_P_IP >> 8, unix.ETH_P_IP & 0xff, 6, 4}

const (
	arpRequest, arpReply = 1, 2
	arpSize              = 28

	neighborSolicitation, neighborAdvertisement = 135, 136
	sourceAddressOption, targetAddressOption    = 1, 2
	solicitedFlag                               = 0x40
	// onLinkHopLimit shows that no router has forwarded a packet.
	onLinkHopLimit = 255
)

// encode returns the packet of a request from a link with the address own, and where it goes.
func (r request) encode(own mac) (etherType uint16, to mac, packet []byte) {
	source, target, to := r.Source.AsSlice(), r.Target.AsSlice(), r.to
	if r.Target.Is4() {
		if to == (mac{}) {
			to = mac{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
		}
		return unix.ETH_P_ARP, to, slices.Concat(arpHeader, []byte{0, arpRequest}, own[:], source, make([]byte, 6), target)
	}
	destination := target
	if to == (mac{}) { // the target's solicited-node group
		destination = append([]byte{0xff, 0x02, 11: 1, 12: 0xff}, target[13:]...)
		to = mac(append([]byte{0x33, 0x33}, destination[12:]...))
	}
	icmp := slices.Concat([]byte{neighborSolicitation, 7: 0}, target, []byte{sourceAddressOption, 1}, own[:])
	length := byte(len(icmp))
	binary.BigEndian.PutUint16(icmp[2:], sr.Checksum(0, slices.Concat(source, destination, []byte{0, length, 0, unix.IPPROTO_ICMPV6}, icmp)))
	return unix.ETH_P_IPV6, to, slices.Concat([]byte{0x60, 5: length, unix.IPPROTO_ICMPV6, onLinkHopLimit}, source, destination, icmp)
}

// decodeARP reads any ARP packet. ToUs says that its frame had our own address.
func decodeARP(packet []byte, link int, toUs bool) (m message, ok bool) {
	if len(packet) < arpSize || !bytes.HasPrefix(packet, arpHeader) {
		return m, false
	}
	answer := toUs && binary.BigEndian.Uint16(packet[6:]) == arpReply
	return message{neighbor{link, netip.AddrFrom4([4]byte(packet[14:]))}, mac(packet[8:]), answer}, true
}

// decodeND reads a Neighbor Advertisement, whose checksum the kernel has verified.
func decodeND(icmp []byte, link, hopLimit int) (m message, ok bool) {
	if len(icmp) < 24 || icmp[0] != neighborAdvertisement || icmp[1] != 0 || hopLimit != onLinkHopLimit {
		return m, false
	}
	m = message{neighbor: neighbor{link, netip.AddrFrom16([16]byte(icmp[8:]))}, answer: icmp[4]&solicitedFlag != 0}
	for options := icmp[24:]; len(options) > 0; options = options[8*int(options[1]):] {
		if len(options) < 8 || options[1] == 0 || len(options) < 8*int(options[1]) {
			return message{}, false
		}
		if options[0] == targetAddressOption {
			m.mac = mac(options[2:])
		}
	}
	return m, true
}
