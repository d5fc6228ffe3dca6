package message

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
)

// The bytes are laid out from RFC 4271 §4.5, RFC 9003 §2 and RFC 8538 §3.1.
func TestANotificationIsShownAsSafeText(t *testing.T) {
	const shutdown = "Cease, Administrative Shutdown (6/2)"
	text := func(s string) string { return fmt.Sprintf("%x", s) }
	for body, want := range map[string]string{
		"06 02":    shutdown,
		"06 02 00": shutdown,
		sized("06 02", 1, text("back in 2 hours")):    shutdown + `: "back in 2 hours"`,
		sized("06 04", 1, text("плановые")):           `Cease, Administrative Reset (6/4): "плановые"`,
		sized("06 02", 1, text("a\n\x1b[2J\u202e\"")): shutdown + `: "a\n\x1b[2J\u202e\""`,
		sized("06 02", 1, strings.Repeat("61", 255)):  shutdown + `: "` + strings.Repeat("a", 255) + `"`,
		"06 02 02 c0af":                         shutdown + ", with the data 0x02c0af", // not UTF-8's shortest form
		"06 02 09 6162":                         shutdown + ", with the data 0x096162",
		"06 09":                                 "Cease, Hard Reset (6/9)",
		sized("06 09 06 02", 1, text("bye")):    "Cease, Hard Reset (6/9), for " + shutdown + `: "bye"`,
		"06 09 04 00":                           "Cease, Hard Reset (6/9), for Hold Timer Expired (4/0)",
		"06 09 06 09 06 09":                     "Cease, Hard Reset (6/9), for Cease, Hard Reset (6/9), with the data 0x0609",
		"02 02 6162":                            "OPEN Message Error, Bad Peer AS (2/2), with the data 0x6162",
		"03 0a" + text("unknown Protocol-ID 7"): `UPDATE Message Error, Invalid Network Field (3/10): "unknown Protocol-ID 7"`,
		"03 01" + strings.Repeat("00", 4000):    "UPDATE Message Error, Malformed Attribute List (3/1), with the data 0x" + strings.Repeat("00", 255) + " and 3745 more bytes",
		"06 63":                                 "Cease (6/99)",
		"63 01":                                 "an unknown error (99/1)",
	} {
		data := unhex(fmt.Sprintf("%s %04x 03 %s", strings.Repeat("ff", 16), 19+len(unhex(body)), body))
		if _, _, err := Read(bytes.NewReader(data), new([MaxSize]byte)); err == nil || err.Error() != "it sent a NOTIFICATION: "+want {
			t.Errorf("%.40s:\n got %v\nwant %s", body, err, want)
		}
	}
}
