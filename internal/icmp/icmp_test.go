package icmp

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// oneLabel is 80000, at the bottom, and twoLabels is 80000 above 77. Their TTLs are 1 and 9.
var oneLabel, twoLabels = []byte{0x13, 0x88, 0x01, 1}, []byte{0x13, 0x88, 0x00, 1, 0x00, 0x04, 0xd1, 9}

const dontFragment = 0x4000

func address(text string) []byte { return netip.MustParseAddr(text).AsSlice() }

func ip4(from, to string, fragment uint16, protocol byte, payload ...byte) []byte {
	header := slices.Concat([]byte{0x45, 8: 64, 9: protocol, 11: 0}, address(from), address(to))
	be.PutUint16(header[2:], uint16(len(header)+len(payload)))
	be.PutUint16(header[6:], fragment)
	be.PutUint16(header[10:], sr.Checksum(0, header))
	return append(header, payload...)
}

func ip6(from, to string, next byte, payload ...byte) []byte {
	return slices.Concat([]byte{0x60, 4: byte(len(payload) >> 8), 5: byte(len(payload)), 6: next, 7: 64}, address(from), address(to), payload)
}

const a4, b4, a6, b6 = "192.0.2.1", "203.0.113.1", "2001:db8::1", "2001:db8::2"

var answerCases = map[string]struct {
	ip              []byte
	tooBig, expired bool
}{
	"UDP":                         {ip4(a4, b4, dontFragment, unix.IPPROTO_UDP), true, true},
	"without DF":                  {ip4(a4, b4, 0, unix.IPPROTO_UDP), false, true},
	"a later fragment":            {ip4(a4, b4, dontFragment|1, unix.IPPROTO_UDP), false, false},
	"an echo":                     {ip4(a4, b4, dontFragment, unix.IPPROTO_ICMP, 8), true, true},
	"Destination Unreachable":     {ip4(a4, b4, dontFragment, unix.IPPROTO_ICMP, 3), false, false},
	"Time Exceeded":               {ip4(a4, b4, dontFragment, unix.IPPROTO_ICMP, 11), false, false},
	"ICMP without a type":         {ip4(a4, b4, dontFragment, unix.IPPROTO_ICMP), false, false},
	"to a group":                  {ip4(a4, "239.1.1.1", dontFragment, unix.IPPROTO_UDP), false, false},
	"to all":                      {ip4(a4, "255.255.255.255", dontFragment, unix.IPPROTO_UDP), false, false},
	"from loopback":               {ip4("127.0.0.1", b4, dontFragment, unix.IPPROTO_UDP), false, false},
	"from network 0":              {ip4("0.1.2.3", b4, dontFragment, unix.IPPROTO_UDP), false, false},
	"from class E":                {ip4("240.0.0.1", b4, dontFragment, unix.IPPROTO_UDP), false, false},
	"Ethernet that begins with 4": {bytes.Repeat([]byte{0x45}, 60), false, false},

	"UDP in IPv6":                  {ip6(a6, b6, unix.IPPROTO_UDP), true, true},
	"an IPv6 echo":                 {ip6(a6, b6, unix.IPPROTO_ICMPV6, 128), true, true},
	"Packet Too Big":               {ip6(a6, b6, unix.IPPROTO_ICMPV6, 2), false, false},
	"a redirect":                   {ip6(a6, b6, unix.IPPROTO_ICMPV6, 137), false, false},
	"an error behind options":      {ip6(a6, b6, unix.IPPROTO_DSTOPTS, []byte{unix.IPPROTO_ICMPV6, 1, 8: 128, 16: 1}...), false, false},
	"an echo behind options":       {ip6(a6, b6, unix.IPPROTO_DSTOPTS, []byte{unix.IPPROTO_ICMPV6, 1, 16: 128}...), true, true},
	"an echo behind AH":            {ip6(a6, b6, unix.IPPROTO_AH, []byte{unix.IPPROTO_ICMPV6, 1, 12: 128}...), true, true},
	"an error in a first fragment": {ip6(a6, b6, unix.IPPROTO_FRAGMENT, []byte{unix.IPPROTO_ICMPV6, 8: 1}...), false, false},
	"a later IPv6 fragment":        {ip6(a6, b6, unix.IPPROTO_FRAGMENT, []byte{unix.IPPROTO_ICMPV6, 3: 8, 8: 1}...), true, true},
	"options that do not end":      {ip6(a6, b6, unix.IPPROTO_HOPOPTS, []byte{unix.IPPROTO_DSTOPTS, 200, 7: 0}...), false, false},
	"to an IPv6 group":             {ip6(a6, "ff0e::1", unix.IPPROTO_UDP), true, false},
	"from a link-local address":    {ip6("fe80::1", b6, unix.IPPROTO_UDP), false, false},
	"from an IPv4-mapped address":  {ip6("::ffff:192.0.2.1", b6, unix.IPPROTO_UDP), false, false},
	"a pseudowire's control word":  {make([]byte, 60), false, false},
}

func TestWhatIsAnswered(t *testing.T) {
	for name, c := range answerCases {
		_, tooBig := parse(slices.Concat(twoLabels, c.ip), false)
		_, expired := parse(slices.Concat(twoLabels, c.ip), true)
		if tooBig != c.tooBig || expired != c.expired {
			t.Errorf("%s: too big is answered: %v, and expired: %v; want %v and %v", name, tooBig, expired, c.tooBig, c.expired)
		}
	}
}

func TestErrorsQuoteAllThatFits(t *testing.T) {
	long := make([]byte, 1400)
	for _, c := range []struct {
		ip     []byte
		header string // type, code, and the word after the checksum
		quoted int
	}{
		{ip4(a4, b4, dontFragment, unix.IPPROTO_UDP, long...), "030400000574", 576 - 20 - 8},
		{ip6(a6, b6, unix.IPPROTO_UDP, long...), "020000000574", 1280 - 40 - 8},
		{append(ip4(a4, b4, dontFragment, unix.IPPROTO_UDP), "padding"...), "030400000574", 20},
	} {
		p, _ := parse(slices.Concat(twoLabels, c.ip), false)
		got, err := p.tooBig(1400).Marshal(nil) // the second label leaves 1396, or 0x574
		if header := hex.EncodeToString(slices.Concat(got[:2], got[4:8])); err != nil || header != c.header || !bytes.Equal(got[8:], c.ip[:c.quoted]) {
			t.Errorf("got %s and %d bytes, %v; want %s and %d bytes", header, len(got)-8, err, c.header, c.quoted)
		}
	}
}

func TestAnErrorUnderTheSameLabelsHasFreshTTLs(t *testing.T) {
	p, _ := parse(slices.Concat(twoLabels, ip4(a4, b4, 0, unix.IPPROTO_UDP)), true)
	got, err := p.underSameLabels(p.timeExceeded(false), netip.MustParseAddr("198.51.100.1"))
	if want := "13880040" + "0004d140" + "450000300000000040018e97" + "c6336401" + "c0000201" + "0b00"; err != nil || hex.EncodeToString(got[:30]) != want {
		t.Errorf("got %x, %v; want %s", got[:30], err, want)
	}
}

func TestTheSourceIsTheExitsAddressOrAnotherInItsVRF(t *testing.T) {
	link := func(name, vrf, address string) sr.Link {
		return sr.Link{Name: name, VRF: vrf, AddressOnly: name == "lo", Addresses: []sr.Address{{Local: netip.MustParseAddr(address)}}}
	}
	links := map[string]sr.Link{
		"a": link("a", "default", "10.0.0.1"), "b": link("b", "default", "fe80::1"), "lo": link("lo", "default", a4),
		"c": link("c", "red", "fe80::2"), "d": link("d", "red", "10.9.0.1"),
	}
	for name, want := range map[string]string{"a": "10.0.0.1", "b": a4, "c": "10.9.0.1"} {
		if got := source(links[name], links, true); got.String() != want {
			t.Errorf("by %s it is %s, want %s", name, got, want)
		}
	}
	if got := source(links["b"], links, false); got.IsValid() {
		t.Errorf("with only link-local addresses it is %s", got)
	}
}

// An error is never answered, so neither is any that this package makes.
func FuzzNoErrorIsAnswered(f *testing.F) {
	for _, c := range answerCases {
		f.Add(slices.Concat(oneLabel, c.ip), true)
		f.Add(slices.Concat(twoLabels, c.ip), false)
	}
	f.Fuzz(func(t *testing.T, data []byte, expired bool) {
		p, ok := parse(data, expired)
		if !ok {
			return
		}
		message := p.tooBig(1400)
		if expired {
			message = p.timeExceeded(true)
		}
		answer, err := p.underSameLabels(message, p.source)
		if _, again := parse(answer, true); err != nil || again {
			t.Errorf("the answer %x is answered: %v; %v", answer, again, err)
		}
	})
}
