package message

import (
	"encoding/binary"
	"net/netip"
)

// A reader takes fields off the front of a message. Past the end it returns
// zeros and sets short, so a parser checks once, after reading.
type reader struct {
	rest  []byte
	short bool
}

func (r *reader) bytes(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.short = nil, true
		return make([]byte, n)
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) more() bool  { return len(r.rest) > 0 }
func (r *reader) u8() uint8   { return r.bytes(1)[0] }
func (r *reader) u16() uint16 { return binary.BigEndian.Uint16(r.bytes(2)) }
func (r *reader) u32() uint32 { return binary.BigEndian.Uint32(r.bytes(4)) }

// addr reads an address of 4 or 16 bytes.
func (r *reader) addr(size int) netip.Addr {
	a, _ := netip.AddrFromSlice(r.bytes(size))
	return a
}
