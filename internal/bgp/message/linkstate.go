package message

import (
	"encoding/binary"
	"net/netip"
	"slices"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/sr"
)

// MaxRoute is the most bytes that a BGP-LS NLRI and its attribute may have together:
// a message, less its header and the other attributes at their largest.
const MaxRoute = MaxSize - 80

// An Encoder makes the UPDATEs of one session. It reuses one buffer, so
// each UPDATE is valid only until the next is made.
type Encoder struct {
	common  []byte // the attributes that every announcement has
	nextHop []byte
	message []byte
}

// NewEncoder returns an Encoder for a session that is iBGP or not, with a neighbor
// that has the four-octet AS capability or not.
func NewEncoder(localAS sr.ASN, internal, fourOctetAS bool, nextHop netip.Addr) *Encoder {
	serialize := func(attributes ...wire.PathAttributeInterface) (data []byte) {
		for _, a := range attributes {
			b, _ := a.Serialize() // fails only for values far longer than these
			data = append(data, b...)
		}
		return data
	}
	e := &Encoder{nextHop: nextHop.AsSlice()}
	origin := wire.NewPathAttributeOrigin(wire.BGP_ORIGIN_ATTR_TYPE_IGP)
	wide := wire.NewAs4PathParam(wire.BGP_ASPATH_ATTR_TYPE_SEQ, []uint32{uint32(localAS)})
	switch {
	case internal:
		e.common = serialize(origin, wire.NewPathAttributeAsPath(nil), wire.NewPathAttributeLocalPref(100))
	case fourOctetAS:
		e.common = serialize(origin, wire.NewPathAttributeAsPath([]wire.AsPathParamInterface{wide}))
	default:
		narrow := wire.NewAsPathParam(wire.BGP_ASPATH_ATTR_TYPE_SEQ, []uint16{twoOctetAS(localAS)})
		e.common = serialize(origin, wire.NewPathAttributeAsPath([]wire.AsPathParamInterface{narrow}))
		if localAS > 0xffff {
			e.common = append(e.common, serialize(wire.NewPathAttributeAs4Path([]*wire.As4PathParam{wide}))...)
		}
	}
	return e
}

// Difference emits the UPDATEs that turn one table into another, withdrawals
// first. A table maps NLRIs to their attributes. With all set, it announces the
// unchanged routes too.
func (e *Encoder) Difference(from, to map[string]string, all bool, emit func([]byte)) {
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

func (e *Encoder) start() {
	e.message = append(append(e.message[:0], marker...), 0, 0, wire.BGP_MSG_UPDATE, 0, 0, 0, 0)
}

func (e *Encoder) attribute(kind wire.BGPAttrType, length int) {
	e.message = binary.BigEndian.AppendUint16(append(e.message, flagOptional|flagExtended, uint8(kind)), uint16(length))
}

func (e *Encoder) finish() []byte {
	binary.BigEndian.PutUint16(e.message[16:], uint16(len(e.message)))
	binary.BigEndian.PutUint16(e.message[HeaderSize+2:], uint16(len(e.message)-HeaderSize-4))
	return e.message
}

var linkStateFamily = []byte{wire.AFI_LS >> 8, wire.AFI_LS & 0xff, wire.SAFI_LS}

// EndOfRIB returns the End-of-RIB marker of BGP-LS, which is a withdrawal of nothing.
func (e *Encoder) EndOfRIB() []byte { return e.withdrawal(nil) }

func (e *Encoder) withdrawal(nlris []byte) []byte {
	e.start()
	e.attribute(wire.BGP_ATTR_TYPE_MP_UNREACH_NLRI, len(linkStateFamily)+len(nlris))
	e.message = append(append(e.message, linkStateFamily...), nlris...)
	return e.finish()
}

// announcement puts MP_REACH_NLRI first, as RFC 7606 §5.1 asks.
func (e *Encoder) announcement(nlri, attribute string) []byte {
	e.start()
	e.attribute(wire.BGP_ATTR_TYPE_MP_REACH_NLRI, len(linkStateFamily)+1+len(e.nextHop)+1+len(nlri))
	e.message = append(append(e.message, linkStateFamily...), uint8(len(e.nextHop)))
	e.message = append(append(append(e.message, e.nextHop...), 0), nlri...)
	e.message = append(e.message, e.common...)
	e.attribute(wire.BGP_ATTR_TYPE_LS, len(attribute))
	e.message = append(e.message, attribute...)
	return e.finish()
}
