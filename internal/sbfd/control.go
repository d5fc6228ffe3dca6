// Package sbfd is Seamless BFD (RFC 7880, RFC 7881). An Initiator sends probes
// along segment lists and says which of them get replies. A Reflector answers
// other routers' probes. Each runs apart from the agent's loop, so that a long
// pass is never taken for a failure, and neither opens a socket until it has work.
package sbfd

import (
	"encoding/binary"
	"errors"
	"time"
)

// Port is the reflector's UDP port (RFC 7881 §2).
const Port = 7784

var be = binary.BigEndian

// A state is the State field of a control packet.
type state uint8

const (
	adminDown state = 0
	down      state = 1
	up        state = 3
)

// A control is a BFD Control packet without authentication (RFC 5880 §4.1).
type control struct {
	diagnostic          uint8
	state               state
	poll, final, demand bool
	detectMult          uint8
	myDiscriminator     uint32
	yourDiscriminator   uint32
	desiredMinTx        time.Duration
	requiredMinRx       time.Duration
}

const (
	version       = 1
	controlLength = 24

	flagPoll           = 0x20
	flagFinal          = 0x10
	flagAuthentication = 0x04
	flagDemand         = 0x02
	flagMultipoint     = 0x01

	administrativelyDown = 7
	// reversePathDown is this agent's use of the diagnostic (RFC 7880 §7.4). In a probe
	// it says that replies have gone missing, and asks for a copy of the reply by the
	// link that the probe came in on. All routed replies take one path, so a
	// fault there would otherwise fail every list at once.
	reversePathDown = 8
	// pathDown marks that copy. It is another value because FRR's reflector
	// returns the probe's diagnostic in its ordinary replies.
	pathDown = 5
)

func (c control) append(b []byte) []byte {
	flag := func(set bool, bit byte) byte {
		if set {
			return bit
		}
		return 0
	}
	flags := flag(c.poll, flagPoll) | flag(c.final, flagFinal) | flag(c.demand, flagDemand)
	b = append(b, version<<5|c.diagnostic, byte(c.state)<<6|flags, c.detectMult, controlLength)
	b = be.AppendUint32(b, c.myDiscriminator)
	b = be.AppendUint32(b, c.yourDiscriminator)
	b = be.AppendUint32(b, uint32(c.desiredMinTx.Microseconds()))
	b = be.AppendUint32(b, uint32(c.requiredMinRx.Microseconds()))
	return be.AppendUint32(b, 0) // Required Min Echo RX Interval: there is no echo function
}

// The reasons for which RFC 5880 §6.8.6 has a packet discarded.
var (
	errLength         = errors.New("the length is wrong")
	errVersion        = errors.New("the version is not 1")
	errZero           = errors.New("the multiplier or a discriminator is zero")
	errMultipoint     = errors.New("the multipoint bit is set")
	errAuthentication = errors.New("it is authenticated, and no authentication is in use")
)

func parseControl(b []byte) (control, error) {
	if len(b) < controlLength || b[3] < controlLength || int(b[3]) > len(b) {
		return control{}, errLength
	}
	flags := b[1]
	c := control{
		diagnostic: b[0] & 0x1f, state: state(flags >> 6),
		poll: flags&flagPoll != 0, final: flags&flagFinal != 0, demand: flags&flagDemand != 0,
		detectMult: b[2], myDiscriminator: be.Uint32(b[4:]), yourDiscriminator: be.Uint32(b[8:]),
		desiredMinTx:  time.Duration(be.Uint32(b[12:])) * time.Microsecond,
		requiredMinRx: time.Duration(be.Uint32(b[16:])) * time.Microsecond,
	}
	switch {
	case b[0]>>5 != version:
		return control{}, errVersion
	case c.detectMult == 0 || c.myDiscriminator == 0 || c.yourDiscriminator == 0:
		return control{}, errZero
	case flags&flagMultipoint != 0:
		return control{}, errMultipoint
	case flags&flagAuthentication != 0:
		return control{}, errAuthentication
	}
	return c, nil
}
