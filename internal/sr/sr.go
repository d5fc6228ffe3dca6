// Package sr is the vocabulary that the other packages share: labels, AS
// numbers, links, next hops, and how weights become a route. It does no I/O.
package sr

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"unicode"
)

// A Label is an MPLS label.
type Label uint32

// Labels with a fixed meaning (RFC 3032 §2.1), and the bounds of the rest.
const (
	IPv4ExplicitNull Label = 0
	IPv6ExplicitNull Label = 2
	ImplicitNull     Label = 3
	MinLabel         Label = 16
	// MaxLabel is the highest label that Linux can route: its table has at
	// most 2^20 - 1 entries.
	MaxLabel Label = 1<<20 - 2
)

// IsNull reports whether a label only asks a router to go on to the next.
func (l Label) IsNull() bool {
	return l == ImplicitNull || l == IPv4ExplicitNull || l == IPv6ExplicitNull
}

// A Range is the labels from First to Last. The zero Range is empty.
type Range struct {
	First Label `json:"first"`
	Last  Label `json:"last"`
}

// Contains reports whether l is in the range.
func (r Range) Contains(l Label) bool { return r.Last != 0 && r.First <= l && l <= r.Last }

// Overlaps reports whether the ranges share a label.
func (r Range) Overlaps(o Range) bool { return r.Contains(o.First) || o.Contains(r.First) }

// Size is the number of labels in the range.
func (r Range) Size() int {
	if r.Last == 0 {
		return 0
	}
	return int(r.Last-r.First) + 1
}

func (r Range) String() string { return fmt.Sprintf("%d-%d", r.First, r.Last) }

// A Color names the intent of an SR Policy.
type Color uint32

// An ASN is an autonomous system number.
type ASN uint32

// ParseASN reads 64500, AS64500 or the asdot form 1.10.
func ParseASN(text string) (ASN, error) {
	digits := strings.TrimSpace(strings.TrimPrefix(strings.ToUpper(strings.TrimSpace(text)), "AS"))
	if high, low, dotted := strings.Cut(digits, "."); dotted {
		h, errHigh := strconv.ParseUint(high, 10, 16)
		l, errLow := strconv.ParseUint(low, 10, 16)
		if errHigh == nil && errLow == nil {
			return ASN(h<<16 | l), nil
		}
	} else if n, err := strconv.ParseUint(digits, 10, 32); err == nil {
		return ASN(n), nil
	}
	return 0, fmt.Errorf("%q is not an AS number", text)
}

// UnmarshalJSON reads a number, or the string that FRR writes in asdot notation.
func (a *ASN) UnmarshalJSON(data []byte) (err error) {
	text := string(data)
	if strings.HasPrefix(text, `"`) {
		if err := json.Unmarshal(data, &text); err != nil {
			return err
		}
	}
	*a, err = ParseASN(text)
	return err
}

// DefaultVRF is the name of the VRF that is no VRF.
const DefaultVRF = "default"

// Printable makes text from outside safe for a terminal, a log or a metric
// label, by escaping control characters and bytes that are not UTF-8.
func Printable(text string) string {
	var b strings.Builder
	for _, r := range strings.ToValidUTF8(text, "\uFFFD") {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}
