package message

import (
	"fmt"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// An Error ends a session with a NOTIFICATION, most often for a fault of the neighbor's.
type Error struct {
	// Notification is what to tell the neighbor, and Reason is what to tell the operator.
	Notification Notification
	Reason       string
	// Family is set if the fault spoils only that family's NLRIs. The session
	// may then disable the family and go on (RFC 7606 §2).
	Family wire.RouteFamily
}

func (e *Error) Error() string { return e.Reason }

// Errorf returns an Error with that NOTIFICATION and a formatted reason.
func Errorf(code, subcode uint8, data []byte, format string, args ...any) *Error {
	return &Error{Notification: Notification{code, subcode, string(data)}, Reason: fmt.Sprintf(format, args...)}
}

// OpenErrorf returns an Error whose code is OPEN Message Error.
func OpenErrorf(subcode uint8, data []byte, format string, args ...any) *Error {
	return Errorf(wire.BGP_ERROR_OPEN_MESSAGE_ERROR, subcode, data, format, args...)
}

func badUpdate(subcode uint8, format string, args ...any) *Error {
	return Errorf(wire.BGP_ERROR_UPDATE_MESSAGE_ERROR, subcode, nil, "bad UPDATE: "+format, args...)
}

func badFamily(family wire.RouteFamily, subcode uint8, format string, args ...any) *Error {
	err := badUpdate(subcode, format, args...)
	err.Family = family
	return err
}
