package icmp

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// tunnelErrorFor returns an ICMPv6 error about a packet under a header with two SIDs.
func tunnelErrorFor(kind byte, mtu uint32, inner []byte) []byte {
	srh := sr.NewEncap(false, netip.MustParseAddr("fc00:1::1"), netip.MustParseAddr("fc00:2::1")).AppendSRH(nil, map[byte]byte{4: 4, 6: 41}[inner[0]>>4])
	return slices.Concat(be.AppendUint32([]byte{kind, 0, 0, 0}, mtu), ip6("2001:db8:a::a", "fc00:1::1", unix.IPPROTO_ROUTING, append(srh, inner...)...))
}

const unreachable, tooBig, expired = 1, 2, 3

var relayCases = []struct {
	kind  byte
	mtu   uint32
	inner []byte
	want  string // the start of the error in hex, and whether it helps
}{
	{tooBig, 1500, ip4(a4, b4, dontFragment, unix.IPPROTO_UDP), "0304 0000058c true"},
	{tooBig, 1500, ip4(a4, b4, 0, unix.IPPROTO_UDP), ""},
	{tooBig, 1500, ip6(a6, b6, unix.IPPROTO_UDP), "0200 0000058c true"},
	{tooBig, 1300, ip6(a6, b6, unix.IPPROTO_UDP), "0200 00000500 false"},
	{tooBig, 576, ip4(a4, b4, dontFragment, unix.IPPROTO_UDP), ""},
	{tooBig, 1500, ip6(a6, b6, unix.IPPROTO_ICMPV6, 1), ""},
	{expired, 0, ip6(a6, b6, unix.IPPROTO_UDP), "0300 00000000 false"},
	{expired, 0, ip4(a4, b4, 0, unix.IPPROTO_UDP), "0301 00000000 false"},
	{unreachable, 0, ip6(a6, b6, unix.IPPROTO_UDP), "0103 00000000 false"},
	{unreachable, 0, ip4(a4, "127.0.0.1", 0, unix.IPPROTO_UDP), ""},
	{unreachable, 0, ip6(a6, "::ffff:127.0.0.1", unix.IPPROTO_UDP), ""},
	{128, 0, ip6(a6, b6, unix.IPPROTO_UDP), ""},
}

func TestWhatIsRelayed(t *testing.T) {
	for i, test := range relayCases {
		got := ""
		if e, ok := parseTunnelError(tunnelErrorFor(test.kind, test.mtu, test.inner)); ok {
			if m, to, helps := e.forSender(); m != nil {
				wire, _ := m.Marshal(nil)
				got = fmt.Sprintf("%x %x %t", wire[:2], wire[4:8], helps)
				if !bytes.Equal(wire[icmpHeaderSize:], test.inner) || to.String() != a4 && to.String() != a6 {
					t.Errorf("case %d: %x goes to %s", i, wire, to)
				}
			}
		}
		if got != test.want {
			t.Errorf("case %d: got %q, want %q", i, got, test.want)
		}
	}
}

func TestOneSenderDoesNotTakeAllTheErrors(t *testing.T) {
	var l limits
	now, flooder, others := time.Now(), 0, 0
	for range 1000 {
		if l.allow(netip.MustParseAddr(a4), 1000, now) {
			flooder++
		}
	}
	for n := range 1000 {
		if l.allow(netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}), 1000, now) {
			others++
		}
	}
	if flooder != 20 || others != 180 || l.allow(netip.MustParseAddr(b4), 0, now.Add(time.Hour)) {
		t.Errorf("one sender got %d errors, and the others %d", flooder, others)
	}
}

func FuzzRelay(f *testing.F) {
	for _, test := range relayCases {
		f.Add(tunnelErrorFor(test.kind, test.mtu, test.inner))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		e, ok := parseTunnelError(message)
		if !ok {
			return
		}
		if m, to, _ := e.forSender(); m != nil {
			if wire, err := m.Marshal(nil); err != nil || !isHost(to) || len(wire) > len(message) {
				t.Errorf("%x goes to %s: %v", wire, to, err)
			}
		}
	})
}
