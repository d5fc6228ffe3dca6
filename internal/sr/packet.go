package sr

import "encoding/binary"

// LoopbackIndex is the index of Loopback in every network namespace.
const LoopbackIndex = 1

// NetworkOrder returns an EtherType as a packet socket takes it.
func NetworkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}

// Checksum is the Internet checksum (RFC 1071) of an even number of bytes, added to sum.
func Checksum(sum uint32, b []byte) uint16 {
	for ; len(b) >= 2; b = b[2:] {
		sum += uint32(binary.BigEndian.Uint16(b))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
