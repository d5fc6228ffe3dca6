package sbfd

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/sr"
)

// srv6Probe returns a probe as it is when it has passed all but some of its SIDs.
func srv6Probe(reduced bool, left int, sids ...netip.Addr) []byte {
	d := datagram{netip.MustParseAddrPort("192.0.2.1:49152"), netip.MustParseAddrPort("127.0.0.1:7784"), unhex(aProbe)}
	packet := encapsulate(nil, addr("2001:db8::1"), sr.NewEncap(reduced, sids...), d)
	if copy(packet[24:], sids[len(sids)-1-left].AsSlice()); len(sids) > 1 {
		packet[ipv6Header+3] = byte(left)
	}
	return packet
}

func isOurSID(sid netip.Addr) bool { return strings.HasPrefix(sid.String(), "fc00:3:") }

func TestWhichSRv6ProbesAreAnswered(t *testing.T) {
	transit, end, last := addr("fc00:2::1"), addr("fc00:3::1"), addr("fc00:3::d4")
	for name, c := range map[string]struct {
		packet   []byte
		answered bool
	}{
		"at its last SID":            {srv6Probe(false, 0, transit, last), true},
		"reduced":                    {srv6Probe(true, 0, transit, last), true},
		"with no routing header":     {srv6Probe(true, 0, last), true},
		"with two of our SIDs to go": {srv6Probe(true, 1, end, last), true},
		"on its way through":         {srv6Probe(false, 1, end, transit), false},
		"on its way to us":           {srv6Probe(false, 1, transit, last), false},
		"for a SID that we lack":     {srv6Probe(false, 0, end, transit), false},
	} {
		r, answered := newResponder(), false
		r.sids.ask = isOurSID
		r.answer(c.packet, false, time.Now(), func(control, netip.Addr, netip.AddrPort, bool) error {
			answered = true
			return nil
		})
		if answered != c.answered {
			t.Errorf("%s: answered is %v", name, answered)
		}
	}
}
