package bgp

import (
	"bytes"
	"fmt"
	"testing"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/neighbor"
	"epe-agent/internal/sr"
)

func TestLabeledUnicastOnTheWire(t *testing.T) {
	// ORIGIN, AS_PATH, LOCAL_PREF and NO_EXPORT. The NLRIs follow RFC 8277's Figures 2 and 4.
	const attributes = "40 01 01 00  40 02 00  40 05 04 00000064  c0 08 04 ffffff01"
	peer4, peer6 := ip("198.51.100.2"), ip("2001:db8::2")
	for _, family := range []struct{ afi, nextHop, length, prefix string }{
		{"0001", "04 c0000203", "38", "c6336402"},
		{"0002", "10 00000000 00000000 0000ffff c0000203", "98", "20010db8 00000000 00000000 00000002"},
	} {
		table := func(label sr.Label) *Table {
			return &Table{Labeled: sr.LabeledRoutes{peer4: {Label: label, NextHop: ip("192.0.2.3")}, peer6: {Label: label, NextHop: ip("::ffff:192.0.2.3")}}}
		}
		c := start(t, table(80000), func(c *neighbor.Config) { c.LabeledUnicast, c.AcceptPolicies = true, false })
		expect := func(want string) {
			t.Helper()
			kind, body, err := c.read()
			for err == nil && kind != wire.BGP_MSG_UPDATE {
				kind, body, err = c.read()
			}
			if !bytes.Equal(body, unhex(want)) {
				t.Fatalf("got %x, %v\nwant %s", body, err, want)
			}
		}
		announced := func(label string) string {
			return update(sized("90 0e", 2, family.afi, "04", family.nextHop, "00", family.length, label, family.prefix), attributes)
		}
		// The neighbor takes one family and no BGP-LS, and so it gets nothing else.
		if open := c.establish(openBody("0001", "005a", "01 04"+family.afi+"00 04")); !bytes.Contains(open, unhex("0001 04 80 0002 04 80")) {
			t.Errorf("the OPEN %x does not offer to restart gracefully in both families", open)
		}
		expect(announced("138801"))
		expect(update(sized("80 0f", 1, family.afi, "04"))) // End-of-RIB
		c.peer.Publish(table(80000))
		c.peer.Publish(table(80001))
		expect(announced("138811"))
		c.send(frame(wire.BGP_MSG_ROUTE_REFRESH, fmt.Sprint(family.afi, "00 04")))
		expect(announced("138811"))
		c.peer.Publish(&Table{})
		expect(update(sized("90 0f", 2, family.afi, "04", family.length, "800000", family.prefix)))
	}
}
