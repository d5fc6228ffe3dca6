// Package message encodes and decodes BGP messages. It has no sockets, timers or
// session state: package bgp has those. Input that is malformed gives an *Error,
// which holds the NOTIFICATION to send, and never a panic.
//
// GoBGP's codec supplies the code points and encodes the simple messages. It
// decodes nothing here, because some valid input makes it panic or lose data.
package message

import (
	"bytes"
	"encoding/binary"
	"io"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// The size of a message's header, and of the largest message (RFC 4271 §4.1).
const (
	HeaderSize = wire.BGP_HEADER_LENGTH
	MaxSize    = wire.BGP_MAX_MESSAGE_LENGTH
)

var marker = bytes.Repeat([]byte{0xff}, 16)

// bodySizes gives the least and the most bytes that may follow the header in each type of message.
var bodySizes = map[uint8]struct{ least, most int }{
	wire.BGP_MSG_OPEN:          {10, MaxSize},
	wire.BGP_MSG_UPDATE:        {4, MaxSize},
	wire.BGP_MSG_NOTIFICATION:  {2, MaxSize},
	wire.BGP_MSG_KEEPALIVE:     {0, 0},
	wire.BGP_MSG_ROUTE_REFRESH: {4, MaxSize},
}

// Read reads one message into buffer, and checks its header (RFC 4271 §6.1).
// A NOTIFICATION ends a session, so it is returned as an error of type Notification.
func Read(in io.Reader, buffer *[MaxSize]byte) (kind uint8, body []byte, err error) {
	header := buffer[:HeaderSize]
	if _, err := io.ReadFull(in, header); err != nil {
		return 0, nil, err
	}
	kind, length := header[18], int(binary.BigEndian.Uint16(header[16:]))
	const code = wire.BGP_ERROR_MESSAGE_HEADER_ERROR
	switch size, known := bodySizes[kind]; {
	case !bytes.HasPrefix(header, marker):
		return 0, nil, Errorf(code, wire.BGP_ERROR_SUB_CONNECTION_NOT_SYNCHRONIZED, nil, "it sent something that is not BGP")
	case length < HeaderSize+size.least, length > MaxSize, known && length > HeaderSize+size.most:
		return 0, nil, Errorf(code, wire.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH, header[16:18], "it sent a message of length %d", length)
	case !known:
		return 0, nil, Errorf(code, wire.BGP_ERROR_SUB_BAD_MESSAGE_TYPE, header[18:], "it sent a message of the unknown type %d", kind)
	}
	body = buffer[HeaderSize:length]
	if _, err := io.ReadFull(in, body); err != nil {
		return 0, nil, err
	}
	if kind == wire.BGP_MSG_NOTIFICATION {
		return 0, nil, Notification{Code: body[0], Subcode: body[1], Data: string(body[2:])}
	}
	return kind, body, nil
}

// encode serializes one of our own messages. GoBGP fails only on a message
// over MaxSize, and those that are built with it are far smaller.
func encode(m *wire.BGPMessage) []byte {
	data, _ := m.Serialize()
	return data
}

// Keepalive returns a KEEPALIVE message.
func Keepalive() []byte { return encode(wire.NewBGPKeepAliveMessage()) }

// EndOfRIB returns a family's End-of-RIB marker (RFC 4724 §2).
func EndOfRIB(family wire.RouteFamily) []byte { return encode(wire.NewEndOfRib(family)) }

// DecodeRouteRefresh returns the family that a ROUTE-REFRESH asks for (RFC 2918 §3).
func DecodeRouteRefresh(body []byte) wire.RouteFamily {
	r := reader{rest: body}
	afi, _, safi := r.u16(), r.u8(), r.u8()
	return wire.AfiSafiToRouteFamily(afi, safi)
}
