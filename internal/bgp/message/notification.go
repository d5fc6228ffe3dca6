package message

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// A Notification is a NOTIFICATION message (RFC 4271 §4.5). As an error, it
// means that the neighbor has sent it.
type Notification struct {
	Code, Subcode uint8
	Data          string // bytes, not text
}

// Shutdown returns an Administrative Shutdown with a message for the neighbor's
// operator (RFC 9003), which must be at most 128 bytes long.
func Shutdown(text string) Notification {
	data := append([]byte{uint8(len(text))}, text...)
	return Notification{wire.BGP_ERROR_CEASE, wire.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN, string(data)}
}

// Encode returns the whole message.
func (n Notification) Encode() []byte {
	return encode(wire.NewBGPNotificationMessage(n.Code, n.Subcode, []byte(n.Data)))
}

// Error describes the NOTIFICATION in one line that is safe to print.
func (n Notification) Error() string {
	text := "it sent a NOTIFICATION: "
	if n.isCease(wire.BGP_ERROR_SUB_HARD_RESET) && len(n.Data) >= 2 {
		// A Hard Reset wraps the NOTIFICATION that gives its cause (RFC 8538 §3.1).
		text += n.name() + ", for "
		n = Notification{n.Data[0], n.Data[1], n.Data[2:]}
	}
	return text + n.name() + n.describeData()
}

func (n Notification) isCease(subcode uint8) bool {
	return n.Code == wire.BGP_ERROR_CEASE && n.Subcode == subcode
}

// errorNames gives the name of each error code, and of its subcodes, as IANA lists them.
var errorNames = map[uint8]struct {
	code     string
	subcodes map[uint8]string
}{
	1: {"Message Header Error", map[uint8]string{1: "Connection Not Synchronized", 2: "Bad Message Length", 3: "Bad Message Type"}},
	2: {"OPEN Message Error", map[uint8]string{
		1: "Unsupported Version Number", 2: "Bad Peer AS", 3: "Bad BGP Identifier", 4: "Unsupported Optional Parameter",
		6: "Unacceptable Hold Time", 7: "Unsupported Capability", 11: "Role Mismatch",
	}},
	3: {"UPDATE Message Error", map[uint8]string{
		1: "Malformed Attribute List", 2: "Unrecognized Well-known Attribute", 3: "Missing Well-known Attribute",
		4: "Attribute Flags Error", 5: "Attribute Length Error", 6: "Invalid ORIGIN Attribute", 8: "Invalid NEXT_HOP Attribute",
		9: "Optional Attribute Error", 10: "Invalid Network Field", 11: "Malformed AS_PATH",
	}},
	4: {"Hold Timer Expired", nil},
	5: {"Finite State Machine Error", map[uint8]string{
		1: "Unexpected Message in OpenSent", 2: "Unexpected Message in OpenConfirm", 3: "Unexpected Message in Established",
	}},
	6: {"Cease", map[uint8]string{
		1: "Maximum Number of Prefixes Reached", 2: "Administrative Shutdown", 3: "Peer De-configured", 4: "Administrative Reset",
		5: "Connection Rejected", 6: "Other Configuration Change", 7: "Connection Collision Resolution", 8: "Out of Resources",
		9: "Hard Reset", 10: "BFD Down",
	}},
	7: {"ROUTE-REFRESH Message Error", map[uint8]string{1: "Invalid Message Length"}},
	8: {"Send Hold Timer Expired", nil},
}

// name returns, for example, "Cease, Administrative Shutdown (6/2)".
func (n Notification) name() string {
	names, known := errorNames[n.Code]
	name := names.code
	if !known {
		name = "an unknown error"
	} else if subcode, known := names.subcodes[n.Subcode]; known {
		name += ", " + subcode
	}
	return fmt.Sprintf("%s (%d/%d)", name, n.Code, n.Subcode)
}

// maxShown is the most bytes of data that are shown. A shutdown message always fits.
const maxShown = 255

// describeData returns the data as quoted text where it is text, and otherwise in hex.
func (n Notification) describeData() string {
	if text, ok := n.shutdownMessage(); ok {
		if text == "" {
			return ""
		}
		return ": " + strconv.Quote(text)
	}
	data, more := n.Data, ""
	if len(data) > maxShown {
		data, more = data[:maxShown], fmt.Sprintf(" and %d more bytes", len(data)-maxShown)
	}
	switch {
	case data == "":
		return ""
	case isText(data):
		return ": " + strconv.Quote(data) + more
	default:
		return fmt.Sprintf(", with the data 0x%x%s", data, more)
	}
}

// shutdownMessage returns the Shutdown Communication of RFC 9003 §2, if there is a well-formed one.
func (n Notification) shutdownMessage() (text string, ok bool) {
	if !n.isCease(wire.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN) && !n.isCease(wire.BGP_ERROR_SUB_ADMINISTRATIVE_RESET) {
		return "", false
	}
	if n.Data == "" || int(n.Data[0]) != len(n.Data)-1 {
		return "", false
	}
	return n.Data[1:], utf8.ValidString(n.Data[1:])
}

// isText reports whether data looks like the prose that some speakers, such as
// ExaBGP, send with any error. Four bytes or fewer are more likely a number.
func isText(data string) bool {
	unprintable := func(r rune) bool { return r == utf8.RuneError || !unicode.IsGraphic(r) && !unicode.IsSpace(r) }
	return len(data) > 4 && !strings.ContainsFunc(data, unprintable)
}
