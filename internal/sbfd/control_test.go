package sbfd

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/sr"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// aProbe is laid out by hand from RFC 5880 §4.1: Up, Poll and Demand, 3 × 100 ms.
const aProbe = "20 e2 03 18 01020304 00013881 000186a0 00000000 00000000"

func TestControlPacket(t *testing.T) {
	want := control{state: up, poll: true, demand: true, detectMult: 3, myDiscriminator: 0x01020304, yourDiscriminator: 80001, desiredMinTx: 100 * time.Millisecond}
	if got, err := parseControl(unhex(aProbe)); got != want || err != nil {
		t.Errorf("parsed %+v, %v", got, err)
	}
	if got := want.append(nil); !bytes.Equal(got, unhex(aProbe)) {
		t.Errorf("wrote %x", got)
	}
}

func TestControlPacketsThatAreDiscarded(t *testing.T) {
	for text, want := range map[string]error{
		"20 e2 03 18 01020304 00013881 000186a0 00000000 000000":   errLength,
		"20 e2 03 17 01020304 00013881 000186a0 00000000 00000000": errLength,
		"20 e2 03 19 01020304 00013881 000186a0 00000000 00000000": errLength,
		"00 e2 03 18 01020304 00013881 000186a0 00000000 00000000": errVersion,
		"20 e2 00 18 01020304 00013881 000186a0 00000000 00000000": errZero,
		"20 e2 03 18 00000000 00013881 000186a0 00000000 00000000": errZero,
		"20 e2 03 18 01020304 00000000 000186a0 00000000 00000000": errZero,
		"20 e3 03 18 01020304 00013881 000186a0 00000000 00000000": errMultipoint,
		"20 e6 03 18 01020304 00013881 000186a0 00000000 00000000": errAuthentication,
	} {
		if _, err := parseControl(unhex(text)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", text, err, want)
		}
	}
}

// FuzzReflector gives the reflector any bytes. A reply goes only to an address
// that is allowed, for a discriminator that is ours, and can never be reflected again.
func FuzzReflector(f *testing.F) {
	f.Add(probeFrom("192.0.2.1:49152", "127.0.0.1:7784", unhex(aProbe)), false)
	f.Add(append(appendLabels(nil, sr.NewStack(ownSID, 2)), probeFrom("[2001:db8::1]:49152", "[::ffff:127.0.0.1]:7784", unhex(aProbe))...), true)
	f.Add(srv6Probe(false, 1, addr("fc00:3::1"), addr("fc00:3::d4")), false)
	f.Add(srv6Probe(true, 0, addr("fc00:3::d4")), false)
	f.Fuzz(func(t *testing.T, packet []byte, labelled bool) {
		r := newResponder()
		r.sids.ask = isOurSID
		r.answer(packet, labelled, time.Now(), func(reply control, from netip.Addr, to netip.AddrPort, _ bool) error {
			again, err := parseControl(reply.append(nil))
			if err != nil || again != reply || reply.demand || !r.Discriminators[reply.myDiscriminator] {
				t.Errorf("the reply %+v reads as %+v, %v", reply, again, err)
			}
			if to.Port() == Port || !to.Addr().IsGlobalUnicast() || !r.Addresses[from] || from.Is4() != to.Addr().Is4() {
				t.Errorf("a reply goes from %s to %s", from, to)
			}
			return nil
		})
	})
}

// FuzzInitiator gives a session any reply. None may stop its probes or speed them up.
func FuzzInitiator(f *testing.F) {
	f.Add(unhex("20 d0 03 18 00013881 00000001 000186a0 00002710 00000000"))
	f.Fuzz(func(t *testing.T, packet []byte) {
		reply, err := parseControl(packet)
		if err != nil {
			return
		}
		now := time.Now()
		s := newSession(testProbe, 1, now)
		s.receive(reply, testProbe.ReplyFrom, now)
		s.send(now)
		if wait := s.deadline().Sub(now); wait < testProbe.Interval*3/4 || wait > longestInterval {
			t.Errorf("after %+v the next probe is due in %s", reply, wait)
		}
	})
}
