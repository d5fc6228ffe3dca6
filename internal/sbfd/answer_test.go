package sbfd

import (
	"net/netip"
	"testing"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

const (
	ownSID  = sr.Label(16003)
	exitSID = 80001 // a label and a discriminator
)

var addr = netip.MustParseAddr

func newResponder() *responder {
	r := new(responder)
	r.configure(policy.Reflection{
		Discriminators: map[uint32]bool{exitSID: true}, Labels: map[sr.Label]bool{ownSID: true},
		Addresses: map[netip.Addr]bool{addr("192.0.2.3"): true, addr("10.0.0.3"): true, addr("2001:db8::3"): true},
		Source4:   addr("192.0.2.3"), Source6: addr("2001:db8::3"), MaxRate: 1000,
	})
	return r
}

func probeFrom(from, to string, payload []byte) []byte {
	return datagram{netip.MustParseAddrPort(from), netip.MustParseAddrPort(to), payload}.append(nil, probeTTL)
}

func TestWhichProbesAreAnswered(t *testing.T) {
	const initiator, local = "192.0.2.1:49152", "127.0.0.1:7784"
	good := unhex(aProbe)
	fragment := probeFrom(initiator, local, good)
	fragment[6] = 0x20
	for name, c := range map[string]struct {
		labels []sr.Label
		packet []byte
		source string // of the reply, if there is one
	}{
		"after penultimate hop popping": {nil, probeFrom(initiator, "127.9.8.7:7784", good), "192.0.2.3"},
		"under explicit null":           {[]sr.Label{0}, probeFrom(initiator, local, good), "192.0.2.3"},
		"under our node SID":            {[]sr.Label{ownSID, 0}, probeFrom(initiator, local, good), "192.0.2.3"},
		"IPv6":                          {[]sr.Label{2}, probeFrom("[2001:db8::1]:49152", "[::ffff:127.0.0.1]:7784", good), "2001:db8::3"},
		"routed to our address":         {nil, probeFrom(initiator, "10.0.0.3:7784", good), "10.0.0.3"},
		"routed elsewhere":              {nil, probeFrom(initiator, "10.0.0.4:7784", good), ""},
		"label switched elsewhere":      {[]sr.Label{16004}, probeFrom(initiator, local, good), ""},
		"on its way out by our exit":    {[]sr.Label{ownSID, exitSID}, probeFrom(initiator, local, good), ""},
		"for another port":              {nil, probeFrom(initiator, "127.0.0.1:3784", good), ""},
		"from the reflector's port":     {nil, probeFrom("192.0.2.1:7784", local, good), ""},
		"from a loopback address":       {nil, probeFrom("127.0.0.1:49152", local, good), ""},
		"from a multicast address":      {nil, probeFrom("224.0.0.5:49152", local, good), ""},
		"from our own address":          {nil, probeFrom("10.0.0.3:49152", local, good), ""},
		"from a source not allowed":     {nil, probeFrom("198.51.100.1:49152", local, good), ""},
		"a fragment":                    {nil, fragment, ""},
		"without the D bit":             {nil, probeFrom(initiator, local, unhex("20 e0 03 18 01020304 00013881 000186a0 00000000 00000000")), ""},
		"for another discriminator":     {nil, probeFrom(initiator, local, unhex("20 e2 03 18 01020304 00013882 000186a0 00000000 00000000")), ""},
	} {
		r, source := newResponder(), ""
		r.Allow = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/1"), netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("224.0.0.0/3"), netip.MustParsePrefix("::/0")}
		packet := append(appendLabels(nil, sr.NewStack(c.labels...)), c.packet...)
		r.answer(packet, c.labels != nil, time.Now(), func(reply control, from netip.Addr, to netip.AddrPort, _ bool) error {
			// Up and Final, the discriminators swapped, the initiator's timers, and 10 ms.
			if want := unhex("20 d0 03 18 00013881 01020304 000186a0 00002710 00000000"); string(reply.append(nil)) != string(want) || to.Port() != 49152 {
				t.Errorf("%s: the reply is %x, to %s", name, reply.append(nil), to)
			}
			source = from.String()
			return nil
		})
		if source != c.source {
			t.Errorf("%s: the reply is from %q, want %q", name, source, c.source)
		}
	}
}

func TestRepliesAreLimited(t *testing.T) {
	r, now := newResponder(), time.Now()
	for range 2 {
		for range 1500 {
			r.answer(probeFrom("192.0.2.1:49152", "127.0.0.1:7784", unhex(aProbe)), false, now, func(control, netip.Addr, netip.AddrPort, bool) error { return nil })
		}
		now = now.Add(time.Second)
	}
	if want := (policy.ReflectorStats{Answered: 2000, RateLimited: 1000, LastRateLimited: now.Add(-time.Second)}); r.stats != want {
		t.Errorf("got %+v, want %+v", r.stats, want)
	}
}

func TestRoutedProbesDoNotCrowdOutLabelledOnes(t *testing.T) {
	r, now, answered := newResponder(), time.Now(), map[string]int{}
	ask := func(to string) {
		r.answer(probeFrom("192.0.2.1:49152", to+":7784", unhex(aProbe)), false, now, func(control, netip.Addr, netip.AddrPort, bool) error {
			answered[to]++
			return nil
		})
	}
	for range 4000 { // for 8 seconds, at half the limit beside five times the limit
		for range 10 {
			ask("10.0.0.3")
		}
		ask("127.0.0.1")
		now = now.Add(2 * ms)
	}
	if answered["127.0.0.1"] != 4000 || answered["10.0.0.3"] < 4000 || r.stats.Answered > 9000 {
		t.Errorf("answered: %v", answered)
	}
}

func TestTheFarewellLastsForTheSlowestInitiator(t *testing.T) {
	r, now := newResponder(), time.Now()
	expect := func(want time.Duration) {
		t.Helper()
		if got := r.farewell(now); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	expect(0)
	r.notePace(500*time.Millisecond, now)
	r.notePace(100*time.Millisecond, now)
	expect(1250 * time.Millisecond)
	now = now.Add(4 * time.Second)
	r.notePace(100*time.Millisecond, now)
	expect(450 * time.Millisecond)
	r.notePace(time.Hour, now)
	expect(longestFarewell)
	now = now.Add(time.Minute)
	expect(0)
}
