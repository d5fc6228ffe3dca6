package bgp

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// A reset is an error that ends the session with a NOTIFICATION.
type reset struct {
	code, subcode uint8
	data          []byte
	reason        string
	// within is the family whose NLRIs alone are lost, or 0.
	within wire.RouteFamily
}

func (e *reset) Error() string { return e.reason }

func resetf(code, subcode uint8, data []byte, format string, args ...any) *reset {
	return &reset{code: code, subcode: subcode, data: data, reason: fmt.Sprintf(format, args...)}
}

func badUpdate(subcode uint8, format string, args ...any) *reset {
	return resetf(wire.BGP_ERROR_UPDATE_MESSAGE_ERROR, subcode, nil, "bad UPDATE: "+format, args...)
}

func badFamily(family wire.RouteFamily, subcode uint8, format string, args ...any) *reset {
	err := badUpdate(subcode, format, args...)
	err.within = family
	return err
}

// A notified is the error of a session that the controller ended with a NOTIFICATION.
type notified struct{ code, subcode uint8 }

func (e notified) Error() string {
	return "it sent a NOTIFICATION: " + wire.NewNotificationErrorCode(e.code, e.subcode).String()
}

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
