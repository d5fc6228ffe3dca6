package message

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

// The bytes are laid out from Figures 1 and 2 of RFC 9072.
func TestExtendedOptionalParameters(t *testing.T) {
	const (
		fixed     = "04 5ba0 005a c0000264 "
		linkState = "01 04 4004 00 47 "
		fourOctet = "41 04 fa56ea01 "
		both      = "AS 4200000001 [ls]"
	)
	long := sized("f0", 1, strings.Repeat("00", 255)) // a capability that we do not know
	for name, test := range map[string]struct{ parameters, want string }{
		"the ordinary format":             {sized("", 1, sized("02", 1, linkState, fourOctet)), both},
		"an ordinary length of 255":       {"ff" + sized("02", 1, linkState, fourOctet, sized("f0", 1, strings.Repeat("00", 239))), both},
		"extended, though short":          {sized("ff ff", 2, sized("02", 2, linkState, fourOctet)), both},
		"one parameter over 255 bytes":    {sized("ff ff", 2, sized("02", 2, long, linkState, fourOctet)), both},
		"a parameter per capability":      {sized("ff ff", 2, sized("02", 2, linkState), sized("02", 2, long), sized("02", 2, fourOctet)), both},
		"the first length is ignored":     {sized("01 ff", 2, sized("02", 2, linkState, fourOctet)), both},
		"extended, with no parameter":     {"ff ff 0000", "AS 23456 []"},
		"a first length of 0":             {"00 ff 0000", "error 1/2"},
		"an extended length that is cut":  {"ff ff 00", "error 1/2"},
		"an extended length too large":    {"ff ff 0100 02 0000", "error 1/2"},
		"a parameter that overruns":       {"ff ff 0003 02 0100", "error 2/0"},
		"type 255 in second place":        {sized("", 1, sized("02", 1, linkState), "ff 00"), "error 2/4"},
		"type 255 in the extended format": {sized("ff ff", 2, "ff 0000"), "error 2/4"},
	} {
		open, err := DecodeOpen(unhex(fixed + test.parameters))
		got := fmt.Sprint("AS ", open.AS, " ", open.Families)
		if fault := (*Error)(nil); errors.As(err, &fault) {
			got = fmt.Sprintf("error %d/%d", fault.Notification.Code, fault.Notification.Subcode)
		}
		if got != test.want {
			t.Errorf("%s: got %s (%v), want %s", name, got, err, test.want)
		}
	}
}
