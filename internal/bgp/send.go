package bgp

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// MaxRoute is the most bytes that an NLRI and its attribute may have together:
// a message, less its header and the largest of the other attributes.
const MaxRoute = maxMessage - 80

// send keeps the controller's table equal to ours until the session ends.
func (s *session) send() error {
	var keepalive <-chan time.Time
	if s.hold > 0 {
		ticker := time.NewTicker(s.hold / 3)
		defer ticker.Stop()
		keepalive = ticker.C
	}
	for family := range s.Families {
		if family != wire.RF_LS {
			if err := s.write(wire.NewEndOfRib(family)); err != nil {
				return err
			}
		}
	}
	e := newEncoder(s.Decoder, s.conn.LocalAddr().(*net.TCPAddr).AddrPort().Addr().Unmap())
	sent, ended, again := &Table{}, false, false
	for {
		if table := s.table.Load(); s.Families[wire.RF_LS] && (table != sent || again) {
			e.difference(sent.Routes, table.Routes, again, func(message []byte) { _, _ = s.out.Write(message) })
			if table.Complete && !ended {
				_, _ = s.out.Write(e.withdrawal(nil))
				ended = true
			}
			if err := s.flush(); err != nil {
				return err
			}
			sent, again = table, false
			s.update(func(status *Status) { status.Sent = table.Routes })
		}
		select {
		case <-s.changed:
		case <-s.refresh:
			again = true
		case <-keepalive:
			if err := s.write(wire.NewBGPKeepAliveMessage()); err != nil {
				return err
			}
		case conn := <-s.incoming:
			// RFC 4724 §4.2: from a controller that can restart, a new
			// connection means that it has. From another it is refused.
			if s.helps && s.requeue(conn) {
				return errors.New("it connected again")
			}
			_ = conn.Close()
		case <-s.ctx.Done():
			return s.ctx.Err()
		}
	}
}

func (s *session) requeue(conn net.Conn) bool {
	select {
	case s.incoming <- conn:
		return true
	default:
		return false
	}
}

// An encoder makes the UPDATEs of one session. Each is good until the next.
type encoder struct {
	common  []byte // the attributes that every announcement has
	nextHop []byte
	message []byte
}

func newEncoder(d Decoder, local netip.Addr) *encoder {
	serialize := func(attributes ...wire.PathAttributeInterface) (data []byte) {
		for _, a := range attributes {
			b, _ := a.Serialize() // fails only for values far longer than these
			data = append(data, b...)
		}
		return data
	}
	e := &encoder{nextHop: local.AsSlice()}
	origin := wire.NewPathAttributeOrigin(wire.BGP_ORIGIN_ATTR_TYPE_IGP)
	wide := wire.NewAs4PathParam(wire.BGP_ASPATH_ATTR_TYPE_SEQ, []uint32{uint32(d.LocalAS)})
	switch {
	case d.Internal:
		e.common = serialize(origin, wire.NewPathAttributeAsPath(nil), wire.NewPathAttributeLocalPref(100))
	case d.FourByteAS:
		e.common = serialize(origin, wire.NewPathAttributeAsPath([]wire.AsPathParamInterface{wide}))
	default:
		narrow := wire.NewAsPathParam(wire.BGP_ASPATH_ATTR_TYPE_SEQ, []uint16{twoByte(d.LocalAS)})
		e.common = serialize(origin, wire.NewPathAttributeAsPath([]wire.AsPathParamInterface{narrow}))
		if d.LocalAS > 0xffff {
			e.common = append(e.common, serialize(wire.NewPathAttributeAs4Path([]*wire.As4PathParam{wide}))...)
		}
	}
	return e
}

// difference emits the UPDATEs that turn one table into another, withdrawals
// first. With all set, it announces the unchanged routes too.
func (e *encoder) difference(from, to map[string]string, all bool, emit func([]byte)) {
	var gone []string
	for nlri := range from {
		if _, stays := to[nlri]; !stays {
			gone = append(gone, nlri)
		}
	}
	// NLRIs of different types never share an UPDATE: some controllers drop a
	// whole UPDATE for one type that they do not know.
	slices.Sort(gone)
	var batch []byte
	for i, nlri := range gone {
		batch = append(batch, nlri...)
		if i+1 == len(gone) || gone[i+1][:2] != nlri[:2] || len(batch)+len(gone[i+1]) > MaxRoute {
			emit(e.withdrawal(batch))
			batch = batch[:0]
		}
	}
	for nlri, attribute := range to {
		if was, known := from[nlri]; all || !known || was != attribute {
			emit(e.announcement(nlri, attribute))
		}
	}
}

func (e *encoder) start() {
	e.message = append(append(e.message[:0], marker...), 0, 0, wire.BGP_MSG_UPDATE, 0, 0, 0, 0)
}

func (e *encoder) attribute(kind wire.BGPAttrType, length int) {
	e.message = binary.BigEndian.AppendUint16(append(e.message, flagOptional|flagExtended, uint8(kind)), uint16(length))
}

func (e *encoder) finish() []byte {
	binary.BigEndian.PutUint16(e.message[16:], uint16(len(e.message)))
	binary.BigEndian.PutUint16(e.message[headerSize+2:], uint16(len(e.message)-headerSize-4))
	return e.message
}

var linkStateFamily = []byte{wire.AFI_LS >> 8, wire.AFI_LS & 0xff, wire.SAFI_LS}

// withdrawal withdraws NLRIs. With none, it is End-of-RIB.
func (e *encoder) withdrawal(nlris []byte) []byte {
	e.start()
	e.attribute(wire.BGP_ATTR_TYPE_MP_UNREACH_NLRI, len(linkStateFamily)+len(nlris))
	e.message = append(append(e.message, linkStateFamily...), nlris...)
	return e.finish()
}

// announcement puts MP_REACH_NLRI first, as RFC 7606 §5.1 asks.
func (e *encoder) announcement(nlri, attribute string) []byte {
	e.start()
	e.attribute(wire.BGP_ATTR_TYPE_MP_REACH_NLRI, len(linkStateFamily)+1+len(e.nextHop)+1+len(nlri))
	e.message = append(append(e.message, linkStateFamily...), uint8(len(e.nextHop)))
	e.message = append(append(append(e.message, e.nextHop...), 0), nlri...)
	e.message = append(e.message, e.common...)
	e.attribute(wire.BGP_ATTR_TYPE_LS, len(attribute))
	e.message = append(e.message, attribute...)
	return e.finish()
}
