// Package messagetest lets tests write BGP messages in hex, as the figures of the
// RFCs lay them out. It shares no code with the codec that they test.
package messagetest

import (
	"encoding/hex"
	"fmt"
	"strings"
)

// Bytes decodes hex, in which spaces are ignored.
func Bytes(text string) []byte {
	data, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return data
}

// TLV puts a length of so many bytes between a type and its value.
func TLV(kind string, bytes int, value ...string) string {
	all := strings.Join(value, " ")
	return fmt.Sprintf("%s %0*x %s ", kind, 2*bytes, len(Bytes(all)), all)
}

// Update is the body of an UPDATE with these attributes.
func Update(attributes ...string) string { return TLV("0000", 2, attributes...) }

// Tunnel is a Tunnel Encapsulation attribute of type SR Policy.
func Tunnel(subTLVs ...string) string { return TLV("d0 17", 2, TLV("000f", 2, subTLVs...)) }

// Segments is a Segment List sub-TLV.
func Segments(subTLVs ...string) string { return TLV("80", 2, append([]string{"00"}, subTLVs...)...) }

// Reach is an MP_REACH_NLRI attribute for IPv4 SR Policies.
func Reach(nlris string) string { return TLV("90 0e", 2, "0001 49 04 c0000264 00", nlris) }

// Announce is the body of an UPDATE that gives 192.0.2.1 one candidate path.
func Announce(subTLVs ...string) string {
	return Update(Mandatory, RouteTarget, Reach(NLRI), Tunnel(subTLVs...))
}

// The parts of an ordinary candidate path.
const (
	Mandatory   = "40 01 01 00  40 02 00 "         // ORIGIN and an empty AS_PATH
	RouteTarget = "c0 10 08 0102 c0000201 0000 "   // 192.0.2.1
	NLRI        = "60 00000001 00000064 c0000209 " // distinguisher 1, colour 100, 192.0.2.9
	Label       = "01 06 0000 03e83000 "           // a segment of type A, 16003
)
